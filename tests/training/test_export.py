"""A trained model as an ONNX file."""

import json

import numpy as np
import pytest
import scipy.linalg
import scipy.special
import torch

from tests.helpers import needs_onnx, with_spectrum
from tests.layouts import covariances, rhythms, signals
from torchriem import SPDClassifier, SPDRegressor, nn
from torchriem.training._export import export

pytestmark = [pytest.mark.integration, needs_onnx, pytest.mark.filterwarnings("ignore:.*singular")]
CODES, GROUPS = np.arange(48) % 2, np.arange(48) // 12
LABELS = np.array(["left", "右"])[CODES]


def runner(path):
    import onnxruntime

    session = onnxruntime.InferenceSession(path)

    def run(x):
        x = np.stack([x.real, x.imag], -1) if np.iscomplexobj(x) else x
        return session.run(None, {"x": x.astype(np.float32)})

    run.metadata = {
        k: json.loads(v) for k, v in session.get_modelmeta().custom_metadata_map.items()
    }
    return run


def assert_agrees(model, x, folder):
    """Also at a batch size of one, and beside a bad sample."""
    export(model, folder / "model.onnx", example=x)
    run, expected, spoilt = runner(folder / "model.onnx"), model.predict_proba(x), x[:4].copy()
    for rows in (slice(None), slice(3, 4)):
        found, is_valid = run(x[rows])
        assert is_valid.all() and np.abs(found - expected[rows]).max() < 1e-4
    spoilt[1, 0, 1], spoilt[2] = np.nan, 0
    found, is_valid = run(spoilt)
    assert is_valid.tolist() == [True, False, False, True]
    assert np.abs(found - expected[:4])[is_valid].max() < 1e-4
    return run


@pytest.fixture(scope="module")
def tangent(tmp_path_factory):
    """A model of covariances in volts squared, and its file."""
    x, path = 1e-12 * covariances(CODES), tmp_path_factory.mktemp("export") / "model.onnx"
    model = SPDClassifier("tangent", sfreq=250).fit(x.astype(np.float32), LABELS).model_
    export(model, path)
    return model, path


def test_it_is_one_file_of_standard_operators(tangent):
    import onnx

    def domains(graph):
        for node in graph.node:
            yield node.domain
            for attribute in node.attribute:
                yield from domains(attribute.g)

    path = tangent[1]
    onnx.checker.check_model(stored := onnx.load(path), full_check=True)
    assert list(path.parent.iterdir()) == [path] and b".py" not in path.read_bytes()
    assert set(domains(stored.graph)) == {""} == {entry.domain for entry in stored.opset_import}
    (only,) = stored.graph.input
    assert [d.dim_param or d.dim_value for d in only.type.tensor_type.shape.dim] == ["batch", 4, 4]
    assert [output.name for output in stored.graph.output] == ["probabilities", "valid"]
    assert runner(path).metadata == {
        "classes": ["left", "右"],
        "channels": [0, 1, 2, 3],
        "sfreq": 250,
        "input": "covariances",
        "last_axis": None,
    }


def test_probabilities_are_those_of_scipys_logarithm(tangent):
    (model, path), x = tangent, 1e-12 * covariances(CODES[:7], seed=1)
    layers = {type(layer): layer for layer in model.module.modules()}
    mixing = (layers[nn.Recenter].whitener / layers[nn.ChannelScale].scale).numpy()
    logs = np.stack([scipy.linalg.logm(mixing @ one @ mixing.T) for one in x])
    rows, columns = np.triu_indices(4)
    features = logs[:, rows, columns] * np.where(rows == columns, 1, 2**0.5)
    head = layers[torch.nn.Linear]
    logits = features @ head.weight.detach().numpy().T + head.bias.detach().numpy()
    found, is_valid = runner(path)(x)
    assert is_valid.all() and np.abs(found - scipy.special.softmax(logits, 1)).max() < 1e-5


def test_bad_samples_are_flagged_and_spoil_no_others(tangent):
    (model, path), x = tangent, 1e-12 * covariances(CODES[:9], seed=1).astype(np.float32)
    x[1, 2, 2], x[2, 0, 1], x[3] = np.nan, np.inf, 0
    x[4] = 1e-12 * with_spectrum([-0.01, 1, 1, 1]).numpy()
    x[5, 0, 1] += 0.05e-12
    x[6] *= -1
    x[8] = 1e-12 * covariances(CODES[:1], length=2)[0]  # singular, which the model shrinks
    found, is_valid = runner(path)(x)
    assert is_valid.nonzero()[0].tolist() == [0, 7, 8]
    assert np.abs(found[is_valid] - model.predict_proba(x[is_valid])).max() < 1e-4


def test_up_to_singular_a_sample_is_right_or_flagged(tangent):
    (model, path), smallest = tangent, np.geomspace(1e-2, 1e-9, 150)
    x = (1e-12 * with_spectrum(np.c_[smallest, np.ones((150, 3))])).float().numpy()
    found, is_valid = runner(path)(x)
    expected = np.concatenate([model.predict_proba(one[None]) for one in x])
    assert np.abs(found - expected)[is_valid].max() < 1e-3
    # Only what is all but singular in float32, and is not shrunk.
    assert 0 < (~is_valid).sum() < 30 and is_valid[(smallest > 1e-5) | (smallest < 1e-7)].all()


def hermitian(labels, length=3):
    z = signals(labels, length=length) + 1j * signals(labels, length=length, seed=1)
    return z @ z.conj().swapaxes(1, 2)


def test_singular_hermitian_matrices_through_batch_norm(tmp_path):
    x = (1e6 * hermitian(CODES)).astype(np.complex64)
    model = SPDClassifier("spdnet", epochs=2, batch_norm=True).fit(x, CODES).model_
    assert assert_agrees(model, x, tmp_path).metadata["last_axis"] == ["real", "imaginary"]


def test_a_calibrated_auto_on_signals(tmp_path):
    x, options = 1e-5 * rhythms(CODES), {"sfreq": 64, "front_end": "bands:4-20/8;waveform:4"}
    model = SPDClassifier(**options, random_state=0).fit(x, CODES).model_.calibrate(2 * x[:20])
    assert assert_agrees(model, 2 * x, tmp_path).metadata["input"] == "signals"


def test_targets_from_signals_in_bands(tmp_path):
    x, y = rhythms(CODES), np.c_[300 + 7.0 * CODES, 1e-3 * CODES]
    options = {"sfreq": 64, "bands": [(6, 10), (12, 16)], "estimator": "ledoit-wolf"}
    model = SPDRegressor("tangent", **options).fit(x, y).model_
    export(model, tmp_path / "model.onnx", example=x[:0])
    found, is_valid = (run := runner(tmp_path / "model.onnx"))(x)
    assert is_valid.all() and np.abs((found - model.predict(x)) / y.std(0)).max() < 1e-4
    assert run.metadata["targets"] == ["y0", "y1"] and run.metadata["channels"] == [0, 1, 2]


def test_refusals_name_the_remedy(tangent, tmp_path):
    x, path = signals(CODES), tmp_path / "model.onnx"
    model = SPDClassifier("tangent", estimator="tyler").fit(x, CODES).model_
    with pytest.raises(ValueError, match=r"\(Covariance\) iterates .*'tyler'.* for covariances"):
        export(model, path, example=x)
    with pytest.raises(ValueError, match="takes 4 x 4 covariances, not"):
        export(tangent[0], path, example=x[:, :3])
    with pytest.raises(ValueError, match="these are complex"):
        export(tangent[0], path, example=hermitian(CODES))
    assert not path.exists()


def test_a_graph_that_differs_is_not_written(tangent, tmp_path, monkeypatch):
    x, path = 1e-12 * covariances(CODES), tmp_path / "model.onnx"
    other = SPDClassifier("tangent").fit(x, 1 - CODES).model_
    monkeypatch.setattr("torchriem.training._onnx.translated", lambda *_: tangent[1].read_bytes())
    path.write_bytes(b"as it was")
    with pytest.raises(ValueError, match="differs from the model"):
        export(other, path, example=x)
    assert path.read_bytes() == b"as it was"


def test_a_network_that_fixes_its_batch_size_is_refused(tmp_path):
    class Own(torch.nn.Linear):
        def forward(self, x):
            return super().forward(x.reshape(len(x), -1))

    model = SPDClassifier(Own(16, 2), epochs=1).fit(covariances(CODES), CODES).model_
    with pytest.raises(ValueError, match=r"x.shape\[0\] in the place of len"):
        export(model, tmp_path / "model.onnx")


def skeletons(labels):
    return signals(labels, n=9, length=24)


def complex_signals(labels):
    return signals(labels) + 1j * signals(labels, seed=1)


PUBLISHED = ("tsmnet", "tensorcspnet", "matt", "eegspdnet", "phasespdnet", "green")
FRONT_ENDS = {
    "bands:0-8,8-20+decimate:2+windows:2": rhythms,
    "components:2+delays:2x1+basis:2": rhythms,
    "whiten+xdawn:1": rhythms,
    "learned:4x5+prototypes": rhythms,
    "limbs:1,2/0+local:1,2/window": skeletons,
}
CASES = {name: ({"model": name, "sfreq": 64, "epochs": 1}, rhythms) for name in PUBLISHED} | {
    text: ({"model": "tangent", "sfreq": 64, "front_end": text}, make)
    for text, make in FRONT_ENDS.items()
}
CASES |= {
    "auto": ({}, covariances),
    "chartnet": ({"model": "chartnet", "epochs": 1}, covariances),
    "Hermitian auto": ({}, hermitian),
    "complex signals": ({"model": "tangent", "sfreq": 64, "bands": [(6, 16)]}, complex_signals),
    "float64": ({"model": "green", "sfreq": 64, "epochs": 1, "dtype": "float64"}, rhythms),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_model(case, tmp_path):
    options, make = CASES[case]
    x = 1e-5 * make(CODES)
    x = x.astype(np.complex64 if np.iscomplexobj(x) else np.float32)
    assert_agrees(SPDClassifier(**options, random_state=0).fit(x, CODES).model_, x, tmp_path)


@pytest.mark.slow
def test_an_adapting_model_is_calibrated_first(tmp_path):
    x = covariances(CODES)
    model = SPDClassifier("tangent", adapt=True).fit(x, CODES, groups=GROUPS).model_
    with pytest.warns(UserWarning, match="does not adapt; export the copy that calibrate gives"):
        export(model, tmp_path / "model.onnx", example=x)
    assert_agrees(model.calibrate(3 * x[:20]), 3 * x, tmp_path)


@pytest.mark.slow
def test_a_network_of_ones_own_with_every_matrix_function(tmp_path):
    def functions(n):
        layers = [nn.PowEig(0.3), nn.LieBatchNorm(n), nn.PowEig(-1.0), nn.SigmoidEig(), nn.ExpEig()]
        return [nn.BiMap(4, n), *layers, nn.LogEig(), nn.Vectorize()]

    branches = nn.Concatenate(nn.Pipeline(*functions(n)) for n in (1, 3))
    network, x = torch.nn.Sequential(branches, torch.nn.Linear(7, 2)), covariances(CODES)
    assert_agrees(SPDClassifier(network, epochs=1).fit(x, CODES).model_, x, tmp_path)


@pytest.mark.parametrize("options", [{"model": "tangent"}, {"front_end": "bands:4-20/8"}])
def test_the_command_exports_a_model_that_is_calibrated_with_labels(command, tmp_path, options):
    x, new = (signals(CODES, seed=seed).astype(np.float32) for seed in range(2))
    own = SPDClassifier(sfreq=64, **options).fit(x, LABELS, GROUPS).calibrate(new[:6], LABELS[1:7])
    own.model_.save(tmp_path / "own.pt")
    command("export", tmp_path / "own.pt", "--out", tmp_path / "own.onnx")
    found, is_valid = runner(tmp_path / "own.onnx")(new)
    assert is_valid.all() and np.abs(found - own.predict_proba(new)).max() < 1e-4
