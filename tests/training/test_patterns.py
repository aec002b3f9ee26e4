"""Forward patterns against the sources that were planted."""

import numpy as np
import pytest
import scipy.signal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from torchriem import SPDClassifier, SPDRegressor, estimators
from torchriem.training import forward_patterns, load_model, train

RANDOM = np.random.default_rng(0)
MIXING = RANDOM.normal(size=(8, 8)) * np.geomspace(1, 2, 8)
Y = np.arange(240) % 2


def sources(length=100, seed=1):
    random = np.random.default_rng(seed)
    return random.normal(size=(240, 8, length)) * np.exp(0.15 * random.normal(size=(240, 8, 1)))


def likeness(patterns, truth):
    return abs(np.corrcoef(patterns, truth)[: len(patterns), len(patterns) :])


@pytest.mark.parametrize("name", ["tangent", "spdnet", "auto"])
def test_planted_sources_are_recovered_in_order(name, tmp_path):
    x = sources()
    x[Y == 1, :2] *= np.array([[1.6], [0.75]])
    x = 1e-6 * MIXING @ x
    model = SPDClassifier(name, random_state=0).fit(x @ x.mT, np.array(["a", "b"])[Y])
    found = model.patterns()
    assert likeness(found.channels[:2], MIXING.T[:2]).diagonal().min() > 0.95
    assert found.correlations[0] > 0 > found.correlations[1] and found.outputs[0] == "b"
    assert found.strengths[1] > 2 * found.strengths[2]
    model.model_.save(tmp_path / "model.pt")
    stored = load_model(tmp_path / "model.pt")
    assert (stored.patterns().channels == found.channels).all()
    assert stored.patterns(x @ x.mT).channels[:2] == pytest.approx(found.channels[:2], abs=0.01)


def test_any_pipeline_has_patterns_where_its_weights_mislead():
    x = sources()
    x[Y == 1, 0] *= 1.5
    x = estimators.Covariances().transform(MIXING @ x)
    pipeline = make_pipeline(estimators.TangentSpace(), LogisticRegression()).fit(x, Y)
    found = forward_patterns(x, pipeline.decision_function(x))
    assert likeness(found.channels[:1], MIXING.T[:1]) > 0.98
    assert likeness(estimators.CSP(1).fit(x, Y).filters_, MIXING.T[:1]) < 0.8


def test_each_of_several_classes_has_its_source_though_subjects_differ_and_rank_is_lost():
    x, y, groups = sources(), np.arange(240) % 3, np.arange(240) // 40
    x[np.arange(240), y] *= 1.6
    x *= np.exp(RANDOM.normal(size=(6, 8, 1)) / 2)[groups]
    mixing = MIXING - MIXING.mean(0)
    x[:, -1] = 0
    found = SPDClassifier("tangent").fit(mixing @ x, y, groups).patterns()
    assert sorted(found.outputs[:3]) == [0, 1, 2]
    assert likeness(found.channels[:3], mixing.T[found.outputs[:3]]).diagonal().min() > 0.95


@pytest.mark.parametrize(
    "options", [{"front_end": "bands:4-28/4"}, {"model": "tangent", "bands": [(4, 8), (8, 13)]}]
)
def test_the_band_is_found(options):
    x = sources(128)
    alpha = scipy.signal.sosfiltfilt(
        scipy.signal.butter(4, (9, 12), "band", fs=64, output="sos"), x
    )
    x[Y == 1, 3] += alpha[Y == 1, 3]
    found = SPDClassifier(sfreq=64, **options).fit(MIXING @ x, Y).patterns()
    assert likeness(found.channels[:1], MIXING.T[3:4]) > 0.95
    assert found.found_in[0] == found.band_names[found.bands[0].argmax()] == "8-13 Hz"


def test_an_evoked_source_is_found():
    x = sources(32)
    x[:, 2] += np.outer(Y - 0.5, np.sin(np.linspace(0, 2 * np.pi, 32)))
    found = SPDClassifier(front_end="waveform:8").fit((100 * MIXING @ x).astype("i2"), Y).patterns()
    assert found.found_in[0] == "waveform" and likeness(found.channels[:1], MIXING.T[2:3]) > 0.95


def test_a_connectomes_edge_follows_a_subjects_age():
    x, age = sources(), RANDOM.uniform(20, 80, 240)
    x[:, 5] += x[:, 2] * (age[:, None] - 20) / 60
    connectomes = estimators.Covariances("corr").transform(x)
    model = SPDRegressor("tangent").fit(connectomes, age, np.arange(240))
    (edges,), predicted = model.patterns().edges, model.predict(connectomes)
    assert np.unravel_index(np.triu(abs(edges)).argmax(), (8, 8)) == (2, 5)
    slope = np.polyfit(predicted / predicted.std(), connectomes[:, 2, 5], 1)[0]
    assert edges[2, 5] == pytest.approx(slope, rel=1e-3)


def test_hermitian_patterns_keep_their_phases():
    mixing, size = MIXING + 1j * MIXING[::-1], np.linspace(-1, 1, 240)
    x = sources() + 1j * sources(seed=2)
    x[:, 0] *= np.exp(size)[:, None]
    pattern = forward_patterns(mixing @ x, size).channels[0]
    assert abs(pattern.conj() @ mixing[:, 0]) > 0.98 * np.linalg.norm(mixing[:, 0])


def test_hand_imagery_lies_over_the_motor_cortex(real_data):
    data = np.load(real_data("physionet_lr_cov21"))
    names = [row + place for row in ("FC", "C", "CP") for place in "531z246"]
    model = SPDClassifier("tangent", weight_decay=0.1).fit(data["X"], data["y"], data["groups"])
    assert {names[k] for k in model.patterns().channels[:2].argmax(1)} == {"C3", "C4"}


def test_the_report_draws_scalp_maps_and_colours_by_group(tmp_path):
    pytest.importorskip("mne")
    x = sources()
    x[Y == 1, 1] *= 2
    names = ["Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"]
    np.savez(tmp_path / "d.npz", X=x, y=Y, groups=np.arange(240) // 24, channels=names)
    train({"data": str(tmp_path / "d.npz"), "model": "tangent"}, tmp_path, progress=False)
    page = (tmp_path / "report.html").read_text()
    assert "Scalp map of pattern 1" in page and 'id="plane-by-group"' in page
    assert "<b>1.</b> Largest at <bdi>C3," in page


def test_each_band_has_its_own_unit_and_its_own_dead_channels():
    x, other = sources(), sources(seed=2)
    x[Y == 1, 0] *= 1.6
    x, other[:, 2] = 1e-8 * MIXING @ x, 0
    found = forward_patterns(np.stack([other @ other.mT, x @ x.mT], 1), Y.astype(float))
    assert found.found_in[0] == "band 2" and likeness(found.channels[:1], MIXING.T[:1]) > 0.98
