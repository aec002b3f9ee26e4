"""The seams between the packages."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

from tests.helpers import ROOT

ORDER = ("linalg", "manifolds", "optim", "stats", "nn", "data", "_runs", "_search", "models")
ORDER += ("_compat", "estimators", "training", "privacy", "federated", "cli")
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torchriem").rglob("*.py")
}


def imports_of(module, with_annotations=True):
    tree = ast.parse(SOURCES[module].read_text(encoding="utf-8"))
    if not with_annotations:
        tree.body = [n for n in tree.body if not ast.unparse(n).startswith("if TYPE_CHECKING:")]
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchriem"):
            for name in node.names:
                inner = f"{node.module}.{name.name}"
                yield inner if inner in SOURCES else node.module


def package_of(module):
    return next((part for part in module.split(".")[1:2] if part in ORDER), None)


@pytest.mark.parametrize("package", ORDER)
def test_a_package_uses_only_the_faces_of_those_before_it(package):
    for module in (module for module in SOURCES if package_of(module) == package):
        for imported in imports_of(module):
            if (other := package_of(imported)) not in (None, package):
                assert ORDER.index(other) < ORDER.index(package), (module, imported)
                assert imported in (f"torchriem.{other}", f"torchriem.{other}.internal"), module


def test_no_imports_go_in_a_circle():
    imports = {module: set(imports_of(module, with_annotations=False)) for module in SOURCES}
    graphlib.TopologicalSorter(imports).prepare()


def test_only_linalg_knows_of_the_kernel():
    for module, path in SOURCES.items():
        text = path.read_text(encoding="utf-8")
        assert package_of(module) == "linalg" or not re.search(r"\b(_kernel|fused)", text), module


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "torchriem", "train", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT)
    assert "--events" in result.stdout and not re.search(r"\| +torch$", result.stderr, re.M)


def test_one_file_holds_torchs_private_names():
    for module, path in SOURCES.items():
        uses = re.findall(r"\btorch(?:\.\w+)*(?:\.| import )_[A-Za-z]\w*", path.read_text("utf-8"))
        assert module == "torchriem._torch_private" or not uses, (module, uses)
