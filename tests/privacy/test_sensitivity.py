"""On every path to a private release, one row moves the un-noised sum by at most one clip."""

import copy
import json
import shutil
import types

import geoopt
import numpy as np
import pytest
import torch
import yaml

from tests.helpers import F64, random_spd
from tests.layouts import covariances
from tests.spaces import each_space
from torchriem import federated, manifolds, nn, privacy
from torchriem.federated._config import FederatedConfig
from torchriem.federated._flower_app import node_client
from torchriem.linalg.internal import widened
from torchriem.training import load_model

pytest.importorskip("dp_accounting")
pytestmark = pytest.mark.filterwarnings("ignore:some examples give no finite gradient")
SIZE, CLIP, RATE = 40, 0.05, 1e-4  # at so low a rate, a step is its tangent vector


class Gated(torch.nn.Module):
    """Draws from each example's own probabilities, and counts its calls."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return self.calls * x * torch.bernoulli(x.detach().sigmoid())


MIDDLES = {
    "plain": torch.nn.Identity,
    "dropout": lambda: torch.nn.Dropout(0.5),
    "alpha dropout": lambda: torch.nn.AlphaDropout(0.3),
    "gated": Gated,
}


def network(middle):
    layers = nn.BiMap(4, 3), nn.LogEig(), nn.Vectorize(), MIDDLES[middle](), torch.nn.Linear(6, 2)
    return torch.nn.Sequential(*layers).double()


def loss(model, x, y):
    return torch.nn.functional.cross_entropy(model(x), y)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def by_optimizer(build, **options):
    def release(model, data):
        settings = {"lr": RATE, "sample_rate": 1, "noise_multiplier": 0, "clip": CLIP, "size": SIZE}
        build(model, loss, data, **settings, **options).step()

    return release


def by_simulation(optimizer):
    def release(model, data):
        federated.simulate(
            model, [data], loss, algorithm="prifed", rounds=1, local_steps=1, lr=RATE, seed=0,
            sizes=[SIZE], noise_multiplier=0.0, clip=CLIP, optimizer=optimizer,
        )  # fmt: skip

    return release


PATHS = {
    "DPRSGD": by_optimizer(privacy.DPRSGD),
    "DPRSVRG": by_optimizer(privacy.DPRSVRG, epoch_length=2),
    "simulate": by_simulation("dp-rsgd"),
    "simulate with SVRG": by_simulation("dp-rsvrg"),
}


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("middle", MIDDLES)
@pytest.mark.parametrize("row", ["usual", "huge", "singular", "repeated"])
def test_in_python(path, middle, row):
    start, x, y = network(middle), random_spd(SIZE, 4), torch.arange(SIZE) % 2
    x[0] = {
        "usual": x[0],
        "huge": 1e200 * x[0],
        "singular": x[0, :1].T @ x[0, :1],
        "repeated": x[2],
    }[row]
    results, states = [], []
    for data in ((x, y), (x[1:], y[1:])):
        model = copy.deepcopy(start)
        torch.manual_seed(1)
        PATHS[path](model, data)
        results.append(flat(model.parameters()))
        states.append(flat([torch.get_rng_state(), *model.buffers()]))
    clips = (results[0] - results[1]).norm() * SIZE / RATE / CLIP
    assert (0.2 if row in ("usual", "repeated") else 0) <= clips <= 1.0001 and torch.equal(*states)


@pytest.mark.parametrize("middle", ["dropout", "gated"])
def test_a_later_svrg_step_clips_each_change(middle):
    start, x, y = network(middle), random_spd(SIZE, 4), torch.arange(SIZE) % 2
    moved, sums = network(middle).state_dict(), []
    for data in ((x, y), (x[1:], y[1:])):
        model = copy.deepcopy(start)
        options = {"lr": RATE, "sample_rate": 1, "noise_multiplier": 0, "epoch_length": 2}
        optimizer = privacy.DPRSVRG(model, loss, data, **options)
        optimizer._snapshot = {name: moved[name] for name, _ in model.named_parameters()}
        sums.append(flat(optimizer._changes(list(data), CLIP, 7).values()))
    assert 0.2 * CLIP < (sums[0] - sums[1]).norm() <= 1.0001 * CLIP


def moved_by_the_first_row(start, loss, x):
    """In clips, in the metric of the model's one parameter."""
    sums = []
    for rows in (x, x[1:]):
        options = {"lr": 1.0, "sample_rate": 1, "noise_multiplier": 0}
        optimizer = privacy.DPRSGD(copy.deepcopy(start), loss, (rows,), **options)
        sums += optimizer._gradients([rows], 1.0, 0).values()
    (point,), change = start.parameters(), widened(sums[0]) - widened(sums[1])
    space = getattr(point, "manifold", manifolds.Euclidean(2))
    return space.norm(space.projx(widened(point.detach())), change)


@each_space
@pytest.mark.parametrize("size", [1e4, 1e7, 1e10])
def test_a_huge_gradient_across_the_manifold_is_clipped(space, size):
    for _ in range(3):
        point = space.points(dtype=torch.float32)
        x = torch.randn(6, *point.shape, dtype=point.dtype)
        x[0] = size * point.conj()
        x[0].view(-1)[0] *= -1 if space.label.startswith("Hyperbolic") else 1
        model = torch.nn.ParameterList([geoopt.ManifoldParameter(point, space.manifold)])
        assert moved_by_the_first_row(model, lambda m, x: (m[0] * x).real.sum(), x) < 1.001


def test_autocast_does_not_round_the_sum():
    with torch.autocast("cpu"):
        model, x = torch.nn.Linear(20, 1, bias=False), 3 + torch.randn(4000, 20)
        assert moved_by_the_first_row(model, lambda m, x: m(x).mean(), x) < 1.01
        data = random_spd(9, 4, dtype=torch.float32), torch.arange(9) % 2
        PATHS["simulate"](nn.SPDNet((4, 3), 2), data)


def test_randomness_from_another_generator_is_refused():
    random, options = np.random.default_rng(0), {"lr": 1, "sample_rate": 1, "noise_multiplier": 1}

    def masked(model, x):
        return model(x * torch.from_numpy(random.random(5) > 0.5)).mean()

    with pytest.raises(ValueError, match="global generator"):
        privacy.DPRSGD(torch.nn.Linear(5, 1), masked, (torch.randn(9, 5),), **options).step()


def test_dropout_still_varies_between_examples_and_steps():
    model = torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(50, 1, bias=False)).double()
    x = 1 + 1e-9 * torch.randn(200, 50, dtype=F64)
    options = {"lr": 1.0, "sample_rate": 1, "noise_multiplier": 0, "clip": 100}
    optimizer, steps = privacy.DPRSGD(model, lambda m, x: m(x).mean(), (x,), **options), []
    for _ in range(2):
        before = flat(model.parameters())
        optimizer.step()
        steps.append(before - flat(model.parameters()))
    assert (
        abs(steps[0].mean() - 1) < 0.2 and 0 < steps[0].std() < 0.6 and not torch.allclose(*steps)
    )


def settings(clients, **more):
    return {
        "privacy": {"noise_multiplier": 0, "clip": CLIP},
        "federation": {
            "algorithm": "prifed",
            "rounds": 1,
            "local_steps": 1,
            "lr": RATE,
            "dtype": "float64",
        },
        "public": {"scale": 1, "classes": [0, 1, 2], "clients": dict.fromkeys(clients, SIZE)},
        "model": {"dims": [4, 3]},
    } | more


def without_tensors(value):
    if isinstance(value, dict):
        return {key: without_tensors(part) for key, part in value.items()}
    return None if isinstance(value, torch.Tensor) else value


def shared_files(folder):
    stored = [without_tensors(torch.load(folder / name)) for name in ("model.pt", "checkpoint.pt")]
    texts = [
        path.read_text()
        for path in (folder / "config.yaml", *sorted(folder.glob("ledgers/*.json")))
    ]
    return stored, texts


@pytest.mark.parametrize("count", [2, 4, 6])
@pytest.mark.parametrize("row", ["usual", "singular", "of a new group"])
@pytest.mark.filterwarnings("ignore:.*singular")
def test_the_federate_command(command, tmp_path, count, row):
    y, groups = np.arange(121) % 3, np.array(list("abcdef"))[np.arange(121) % count]
    x, clients = covariances(y), list("abcdef"[: min(count, 5)])
    x[0] = np.outer(x[0, 0], x[0, 0]) if row == "singular" else x[0]
    groups[0] = "z" if row == "of a new group" else groups[0]
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings(clients, data="d.npz")))
    for skip in (0, 1):
        np.savez(tmp_path / "d.npz", X=x[skip:], y=y[skip:], groups=groups[skip:])
        command("federate", tmp_path / "c.yaml", "--out", tmp_path / str(skip))
    with_row, without = (
        flat(load_model(tmp_path / k / "model.pt").network.parameters()) for k in "01"
    )
    assert (with_row - without).norm() * SIZE * len(clients) / RATE <= 1.001 * CLIP
    assert shared_files(tmp_path / "0") == shared_files(tmp_path / "1")
    assert (
        json.loads((tmp_path / "0" / "metrics.json").read_text())["history"][0]["test_accuracy"]
        >= 0
    )


def test_counted_sizes_stay_out_of_the_model_and_a_run_resumes_whole(command, tmp_path):
    y = np.arange(90) % 3
    np.savez(tmp_path / "d.npz", X=covariances(y), y=y, groups=np.arange(90) % 5)
    values = settings("", data="d.npz", public={"scale": 1, "classes": [0, 1, 2]})
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(values))
    assert (
        "count as public" in command("federate", tmp_path / "c.yaml", "--out", tmp_path / "a").err
    )
    assert all(
        part["config"]["public"]["clients"] is None for part in shared_files(tmp_path / "a")[0]
    )
    metrics = (tmp_path / "a" / "metrics.json").read_text()
    for source in ([], [tmp_path / "c.yaml"]):
        command("federate", *source, "--out", tmp_path / "a", "--resume")
        assert (tmp_path / "a" / "metrics.json").read_text() == metrics
    shutil.rmtree(tmp_path / "a" / "ledgers")
    assert "ledger" in command("federate", "--out", tmp_path / "a", "--resume", fails=True).err


@pytest.mark.parametrize("flaw", ["complex", "labels from 1"])
def test_what_one_row_could_decide_for_all_is_refused(command, tmp_path, flaw):
    y = np.arange(30) % 3
    arrays = {"X": covariances(y) + 0j, "y": y, "groups": y * 0, "classes": np.array(list("012"))}
    if flaw == "complex":
        arrays["X"][0, [0, 1], [1, 0]] += [0.1j, -0.1j]
    else:
        arrays["y"] = y + 1
    np.savez(tmp_path / "d.npz", **arrays)
    (tmp_path / "c.yaml").write_text(yaml.safe_dump(settings("0", data="d.npz")))
    printed = command("federate", tmp_path / "c.yaml", "--out", tmp_path / "a", fails=True)
    assert (
        "federation.dtype" if flaw == "complex" else "labels seem to count from 1"
    ) in printed.err


def test_a_flower_node(tmp_path):
    app = pytest.importorskip("flwr.app")
    from torchriem.federated import flower

    config, y = FederatedConfig.parse(settings("a"), "test"), np.arange(30) % 3
    state = dict(config.initial_model().network.named_parameters())
    header = app.ConfigRecord({"task": "train", "round": 1, "clients": [0]})
    request, answers = app.RecordDict({"header": header, "state": flower._record(state)}), []
    for skip in (0, 1):
        np.savez(tmp_path / "d.npz", X=covariances(y)[skip:], y=y[skip:])
        node = {
            "client": "a",
            "data": tmp_path / "d.npz",
            "epsilon": "inf",
            "ledger": tmp_path / "l",
        }
        context = types.SimpleNamespace(state=app.RecordDict())
        answers.append(flower._answer(node_client(config, node), request, context))
    with_row, without = (flat(flower._tensors(answer, "tensors").values()) for answer in answers)
    assert 0.2 * CLIP < (with_row - without).norm() * SIZE / RATE <= 1.001 * CLIP
    assert all(dict(answer["header"]) == {"client": 0} and len(answer) == 2 for answer in answers)


@pytest.mark.parametrize(("noise", "is_caught"), [(1.0, False), (0.02, True)])
def test_the_audit_catches_too_little_noise(noise, is_caught):
    pytest.importorskip("matplotlib")
    from experiments.privacy_audit import audit

    config = types.SimpleNamespace(epsilon=1.0, delta=1e-5, size=10, trials=60)
    shift, bound = audit(config, 0.0, "dp-rsgd", noise)
    assert abs(shift - 1) < 1e-3 and (bound > 1) == is_caught
