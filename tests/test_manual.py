"""The manual's examples run, and its reference matches the package."""

import importlib
import inspect
import re

import pytest
import yaml

from tests.helpers import ROOT
from torchriem._schema import _all_keys
from torchriem.data._options import EarthOptions, LoadOptions
from torchriem.federated._config import FederatedConfig
from torchriem.training._config import Config

pytestmark = pytest.mark.integration
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TEXTS = {page.name: page.read_text(encoding="utf-8") for page in PAGES}
SECTIONS = dict(re.findall(r"## (torchriem\S*)\n(.*?)(?=\n## |\Z)", TEXTS["api.md"], re.DOTALL))


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if "```python" in text])
def test_examples_run(page, tmp_path, monkeypatch, command):
    extras = {
        "pytorch.md": ["spd_learn"],
        "federated.md": ["dp_accounting"],
        "export.md": ["onnxscript", "onnxruntime"],
        "tutorial.md": ["mne"],
    }
    for extra in extras.get(page, []):
        pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", TEXTS[page], re.DOTALL)), {})
    for line, shown in re.findall(
        r"```console\n\$ torchriem (.*?)\n(.*?)```", TEXTS[page], re.DOTALL
    ):
        again = ["--resume"] * line.startswith("train")
        assert shown in command(*line.split(), *again).out


@pytest.mark.parametrize("name", SECTIONS)
def test_the_reference_lists_the_public_names_and_real_arguments(name):
    if name.endswith("flower"):
        pytest.importorskip("flwr")
    module = importlib.import_module(name)
    first_cells = " ".join(
        line.split(" | ")[0] for line in SECTIONS[name].splitlines() if line[:3] == "| `"
    )
    listed = dict(re.findall(r"`(\w+)(?:\((.*?)\))?`", first_cells))
    public = {
        key
        for key in module.__all__
        if key[0] != "_" and not inspect.ismodule(getattr(module, key))
    }
    assert listed.keys() == public
    for key, arguments in listed.items():
        if names := set(re.findall(r"\w+", arguments)):
            assert names <= inspect.signature(getattr(module, key)).parameters.keys()


def test_every_config_key_is_documented():
    for key in {*_all_keys(Config), *_all_keys(FederatedConfig)}:
        assert (
            "." not in key
            or key.startswith(("data.", "model.blend."))
            or f"`{key}`" in TEXTS["training.md"] + TEXTS["federated.md"]
        )
    assert all(
        f"`{key}`" in TEXTS["data.md"]
        for key in LoadOptions.model_fields | EarthOptions.model_fields
    )


@pytest.mark.parametrize("page", PAGES, ids=list(TEXTS))
def test_links_and_tables_are_whole(page):
    for target in re.findall(r"\]\(([^)#]+)", TEXTS[page.name]):
        assert (page.parent / target).exists()
    assert not re.search(r"<!-- table: \S+ -->\s*<!-- end", TEXTS[page.name])


def test_every_experiment_imports_and_has_a_config():
    for extra in ("matplotlib", "pyriemann", "threadpoolctl"):
        pytest.importorskip(extra)
    for config in (ROOT / "configs" / "experiments").glob("*.yaml"):
        assert (
            yaml.safe_load(config.read_text())
            and importlib.import_module(f"experiments.{config.stem}").main
        )
