"""Every public name has an example in its own docstring, and the example runs as printed."""

import doctest
import importlib
import inspect
import re

import pytest

pytestmark = pytest.mark.integration

PACKAGES = ("linalg", "manifolds", "stats", "optim", "nn", "models", "data", "training")
PACKAGES += ("privacy", "federated", "federated.flower", "cli")
MODULES = ("torchriem", *(f"torchriem.{package}" for package in PACKAGES))
# The optional dependency that a module needs on import, and that an example needs to run.
IMPORT_NEEDS = {"torchriem.federated.flower": "flwr"}
EXAMPLE_NEEDS = {"epsilon": "dp_accounting", "noise_multiplier": "dp_accounting"}
EXAMPLE_NEEDS |= {"Ledger": "dp_accounting", "BudgetExhaustedError": "dp_accounting"}


def public_names():
    for module_name in MODULES:
        try:
            if module_name in IMPORT_NEEDS:
                pytest.importorskip(IMPORT_NEEDS[module_name])
        except pytest.skip.Exception as missing:
            skip = pytest.mark.skip(reason=missing.msg)
            yield pytest.param(module_name, None, id=module_name, marks=skip)
            continue
        module = importlib.import_module(module_name)
        for name in module.__all__:
            if name != "__version__" and not inspect.ismodule(getattr(module, name)):
                yield pytest.param(module_name, name, id=f"{module_name}.{name}")


@pytest.mark.parametrize(("module", "name"), list(public_names()))
def test_a_public_name_has_an_example_that_runs(module, name, tmp_path, monkeypatch):
    # Not inspect.getdoc, which would fall back on a base class's docstring.
    docstring = getattr(importlib.import_module(module), name).__doc__ or ""
    assert re.search(r"^ *Example:$", docstring, re.MULTILINE), f"{name} has no 'Example:' heading"
    test = doctest.DocTestParser().get_doctest(docstring, {}, f"{module}.{name}", None, None)
    assert test.examples, f"{name} has no example"
    if name in EXAMPLE_NEEDS:
        pytest.importorskip(EXAMPLE_NEEDS[name])
    monkeypatch.chdir(tmp_path)
    report = []
    results = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not results.failed, "".join(report)
