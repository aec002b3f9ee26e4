"""Programs written against a released version keep working, and what they stored still opens."""

import argparse
import functools
import importlib
import inspect
import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from sklearn.base import clone

from tests.helpers import F64, ROOT, assert_near
from tests.training.test_formats import write_data
from torchriem import federated, manifolds, nn, optim, privacy
from torchriem._schema import _all_keys
from torchriem.cli._parser import build_parser
from torchriem.federated._config import FederatedConfig
from torchriem.training._config import Config

STORED = ROOT / "tests" / "training" / "formats" / "v1" / "python"
INTERFACE = json.loads((STORED / "interface.json").read_text())
# Version 0.2's list has its flags and keys, and the calls that it added or extended.
LATER = json.loads((STORED.parent.parent / "v2" / "interface.json").read_text())
SIGNATURES = [*INTERFACE["signatures"].items(), *LATER["signatures"].items()]


def unpickled(name):
    path = STORED / name
    if name.endswith(".pt"):
        return torch.load(path, weights_only=False)
    return pickle.loads(path.read_bytes())


def described(parameter):
    value = "<function>" if inspect.isfunction(parameter.default) else repr(parameter.default)
    default = "" if parameter.default is parameter.empty else f"={value}"
    return f"{parameter.name}:{parameter.kind.name}{default}"


@pytest.mark.parametrize("module", sorted({key.split(":")[0] for key, _ in SIGNATURES}))
def test_every_released_call_still_binds(module):
    if module.endswith("flower"):
        pytest.importorskip("flwr")
    for key, released in SIGNATURES:
        if not key.startswith(f"{module}:"):
            continue
        path = key.split(":")[1].split(".")
        target = functools.reduce(getattr, path, importlib.import_module(module))
        if released is None:
            continue
        now = [described(parameter) for parameter in inspect.signature(target).parameters.values()]
        # A parameter that was required may gain a default.
        now = [bare if (bare := text.split("=")[0]) in released else text for text in now]
        by_position = [text for text in released if ":POSITIONAL" in text]
        assert now[: len(by_position)] == by_position, key
        assert set(released) <= set(now), key
        assert all("=" in text or ":VAR_" in text for text in set(now) - set(released)), key


@pytest.mark.parametrize("released", [INTERFACE, LATER], ids=["0.1", "0.2"])
def test_every_released_flag_and_config_key_remains(released):
    actions = build_parser()._actions
    commands = next(a for a in actions if isinstance(a, argparse._SubParsersAction)).choices
    for name, flags in released["flags"].items():
        assert set(flags) <= commands[name]._option_string_actions.keys()
    for name, schema in (("train", Config), ("federate", FederatedConfig)):
        assert set(released["config_keys"][name]) <= set(_all_keys(schema))


@pytest.mark.parametrize("kind", ["covariances", "signals"])
def test_pickled_estimators(kind, tmp_path):
    stored = unpickled("estimators.pkl")[kind]
    estimator, x, y, groups = (stored[key] for key in ("estimator", "X", "y", "groups"))
    for twin in (estimator, pickle.loads(pickle.dumps(estimator))):
        assert_near(twin.predict_proba(x, groups), stored["probabilities"], 1e-5)
    estimator.model_.save(tmp_path / "model.pt")
    assert isinstance(clone(estimator).fit(x, y, groups).model_.network, nn.SPDNet)


def run(module, x):
    return module(x, 3) if isinstance(module, nn.DomainSPDBatchNorm) else module(x)


def take_steps(module, optimizer, x, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        run(module.train(), x).sin().sum().backward()
        optimizer.step()


def test_pickled_layers_give_their_outputs_and_train_on():
    stored = unpickled("modules.pt")
    for name, module in stored["modules"].items():
        assert type(module) is getattr(nn, name) and repr(module)
        assert_near(run(module, stored["x"]), stored["outputs"][name], 1e-5)
        if parameters := list(module.parameters()):
            take_steps(module, optim.RiemannianAdam(parameters, 0.1), stored["x"], 2)
            assert not torch.allclose(run(module.eval(), stored["x"]), stored["outputs"][name])


@pytest.mark.parametrize("name", ["RiemannianAdam", "RiemannianSGD"])
def test_optimizer_states_continue_their_run(name):
    stored = unpickled("optimizers.pt")
    own, network = stored["optimizers"][name], nn.SPDNet((4, 3), 2, batch_norm=True)
    network.load_state_dict(own["weights"])
    optimizer = getattr(optim, name)(network.parameters(), lr=1.0)
    optimizer.load_state_dict(own["state"])
    for pair in ((network, optimizer), pickle.loads(own["pickled"])):
        take_steps(*pair, stored["x"], 2)
        torch.testing.assert_close(pair[0].state_dict(), own["later"], atol=1e-4, rtol=0)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="a later torch exported it")
def test_an_exported_graph():
    stored, graph = unpickled("modules.pt"), torch.export.load(STORED / "graph.pt2").module()
    assert_near(graph(stored["x"][:2]), stored["outputs"]["SPDNet"][:2], 1e-5)


def resumed(tmp_path, name, model, **options):
    x, y = torch.tensor(write_data(tmp_path / "data.npz")) / 100, torch.arange(30) % 2
    folder = shutil.copytree(STORED, tmp_path / "stored")
    return federated.simulate(
        model,
        [(x[k::3], y[k::3]) for k in range(3)],
        lambda model, x, y: torch.nn.functional.cross_entropy(model(x), y),
        rounds=4, local_steps=2, lr=0.1, checkpoint=folder / name, **options,
    )  # fmt: skip


def test_a_simulation_resumes(tmp_path):
    model = nn.SPDNet((3, 2), 2, batch_norm=True, dtype=F64)
    resumed(tmp_path, "simulate.pt", model, algorithm="rfedsvrg", batch_size=5, buffers="local")
    for name, expected in unpickled("simulate_later.pt").items():
        assert_near(model.get_parameter(name), expected, 1e-7)


def test_a_private_simulation_resumes_on_its_ledgers(tmp_path):
    pytest.importorskip("dp_accounting")
    model = nn.SPDNet((3, 2), 2, dtype=F64)
    result = resumed(tmp_path, "private.pt", model, algorithm="prifed", noise_multiplier=5.0)
    assert result.epsilons == [privacy.epsilon(1, 5, 8, 1e-5)] * 3


def test_other_pickled_objects():
    pytest.importorskip("dp_accounting")
    objects = unpickled("objects.pkl")
    assert all(repr(value) for value in objects.values())
    for name, shape in (("SPD", (3, 3)), ("SpecialEuclidean", (3, 3)), ("Product", (7,))):
        space = objects[name]
        assert isinstance(space, getattr(manifolds, name))
        assert space.dist(*space.random(2, *shape)) > 0
    assert objects["Plan"].model_dump()["privacy"]["epsilon"] == 1
    assert objects["Ledger"].spent() > 0 and objects["Solution"].converged.all()
    with pytest.warns(UserWarning, match="trained with adapt"):
        probabilities = objects["Model"].predict_proba(objects["Dataset"].X[:8])
    expected = json.loads((STORED.parent / "singular" / "probabilities.json").read_text())
    assert np.allclose(probabilities, expected["plain"], atol=1e-5)
