"""The Flower app of a config: its files, and the client that a node builds from them."""

import pprint
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._version import __version__
from torchriem.federated._client import Client
from torchriem.federated._config import FederatedConfig, client_tensors
from torchriem.federated._parties import client_builder
from torchriem.federated._private_data import private_data
from torchriem.privacy import Ledger
from torchriem.training.internal import load_data

_PROJECT = """\
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"

[project]
name = "torchriem-federation"
version = "1.0.0"
description = "A federated model. Every machine needs torchriem[flower] {version} or later."
dependencies = []

[tool.hatch.build.targets.wheel]
packages = ["."]

[tool.flwr.app]
publisher = "torchriem"

[tool.flwr.app.components]
serverapp = "torchriem_app:server"
clientapp = "torchriem_app:client"

[tool.flwr.app.config]
out = ""
resume = false
"""
_MODULE = """\
from torchriem.federated.flower import configured_apps

SETTINGS = {settings}

apps = configured_apps(SETTINGS)
server = apps[0]
client = apps[1]
"""


def _require_deployable(config: FederatedConfig) -> None:
    missing = [f"public.{key}" for key in config.lacking("clients", "scale")]
    if config.sample_shape() is None:
        missing.append("model.dims or public.shape")
    if missing:
        raise ValueError(f"the server sees no data, so the config must state {', '.join(missing)}")
    if config.privacy is not None and config.privacy.noise_seed is not None:
        raise ValueError(
            "privacy.noise_seed is for experiments: a deployed client draws its own noise"
        )
    config.initial_model()._config.plan()  # type: ignore[attr-defined]


def write_app(config: FederatedConfig, folder: Path) -> None:
    _require_deployable(config)
    settings = config.model_dump(mode="json", exclude={"data": {"path", "labels"}, "split": True})
    texts = {
        folder / "pyproject.toml": _PROJECT.format(version=__version__),
        folder / "torchriem_app.py": _MODULE.format(
            settings=pprint.pformat(settings, sort_dicts=False)
        ),
    }
    for path in texts:
        if path.exists():
            raise FileExistsError(f"{path} exists; choose another --out")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")


def node_client(config: FederatedConfig, node: dict[str, Any]) -> Client:
    """The node's own settings name its data and its ledger, and may set a budget of their own."""
    _require_deployable(config)
    private = config.privacy is not None or "ledger" in node
    if missing := {"client", "data", *(["ledger", "epsilon"] if private else [])} - node.keys():
        raise ValueError(f"--node-config lacks {', '.join(sorted(missing))}")
    names = list(config.public.clients or ())
    if str(node["client"]) not in names:
        raise ValueError(f"the client {node['client']!r} is not among {', '.join(names)}")
    ledger = (
        Ledger(float(node["epsilon"]), float(node.get("delta", 1e-5)), node["ledger"])
        if private
        else None
    )
    own = config.with_values({"data.labels": node.get("labels"), "data.split": None})
    dataset = (load_data if config.privacy is None else private_data)(
        own, Path(node["data"]), ["y"]
    )
    model = config.initial_model()
    data = client_tensors(model, dataset, np.arange(len(dataset)), node["data"])
    return client_builder(model)(data=data, index=names.index(str(node["client"])), ledger=ledger)
