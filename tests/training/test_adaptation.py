"""New subjects: with uneven classes, with known shares, and one trial at a time."""

import json
import pickle

import numpy as np
import pytest
import yaml

from tests.layouts import rhythms, signals
from torchriem import SPDClassifier, SPDRegressor
from torchriem.training import load_model, train

pytestmark = pytest.mark.integration
LABELS, GROUPS = np.arange(160) % 2, np.arange(160) // 40


def subjects(x, groups, seed=0):
    """Each has its own gains."""
    gains = np.exp(np.random.default_rng(seed).standard_normal((groups.max() + 1, x.shape[1], 1)))
    return gains[groups] * x


def matrices(labels, groups, seed=0):
    x = subjects(signals(labels, seed=seed), groups, seed)
    return x @ x.swapaxes(1, 2)


def test_uneven_classes_do_not_drag_the_centre(tmp_path):
    np.savez(tmp_path / "d.npz", X=matrices(LABELS, GROUPS), y=LABELS, groups=GROUPS)
    labels = (np.arange(200) % 10 == 0).astype(int)
    new, scores = matrices(labels, 0 * labels, 1), []
    for centre_only in (True, False):
        steps = {"adapt": True, "centre_only": centre_only}
        config = {"data": str(tmp_path / "d.npz"), "model": "tangent", "preprocessing": steps}
        train(config | {"training": {"epochs": 20}}, tmp_path / str(centre_only), progress=False)
        model = load_model(tmp_path / str(centre_only) / "model.pt")
        scores.append((model.predict(new, adapt=True) == labels).mean())
    assert scores[0] < 0.9 and scores[1] > 0.95


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_balanced_assumes_the_training_shares(class_weight):
    labels = (np.arange(160) % 4 == 0).astype(int)
    model = SPDClassifier(
        "tangent", adapt="balanced", class_weight=class_weight, epochs=20, random_state=0
    )
    model.fit(matrices(labels, GROUPS), labels, GROUPS)
    assert model.score(matrices(labels, GROUPS, 1), labels, groups=GROUPS) > 0.95
    if class_weight is None:
        noise = matrices(0 * labels, GROUPS, 2)
        assert model.predict_proba(noise, GROUPS)[:40].mean(0) == pytest.approx(
            [0.75, 0.25], abs=0.02
        )


@pytest.mark.parametrize(
    ("name", "options", "make"),
    [
        ("auto", {"adapt": True}, matrices),
        ("spdnet", {"epochs": 20}, matrices),
        ("auto", {"adapt": True, "front_end": "bands:4-20/4; delays:3x2"}, rhythms),
        ("tangent", {"adapt": True, "front_end": "delays:3x2", "epochs": 20}, rhythms),
        ("tsmnet", {"adapt": True, "epochs": 12, "validation_fraction": 0.2}, rhythms),
    ],
)
def test_a_calibrated_model_predicts_one_trial_at_a_time(tmp_path, recwarn, name, options, make):
    def draw(groups, seed):
        if make is matrices:
            return matrices(LABELS, groups, seed)
        return subjects(rhythms(LABELS, seed=seed), groups, seed)

    model = SPDClassifier(name, sfreq=64, random_state=0, **options)
    model.fit(draw(GROUPS * ("adapt" in options), 0), LABELS, GROUPS)
    new = draw(0 * GROUPS, 5)
    expected = model.predict_proba(new, 0 * GROUPS)
    recwarn.clear()
    own = model.calibrate(new[:20])
    alone = np.concatenate([own.predict_proba(new[k : k + 1]) for k in range(20, 40)])
    assert not recwarn and (alone.argmax(1) == LABELS[20:40]).mean() >= 0.9
    own.model_.save(tmp_path / "model.pt")
    for twin in (own, pickle.loads(pickle.dumps(own)), load_model(tmp_path / "model.pt")):
        assert np.allclose(twin.predict_proba(new[20:40]), alone, atol=1e-4)
    assert np.array_equal(model.predict_proba(new, 0 * GROUPS), expected)


def test_results_say_what_was_used_and_assumed(command, tmp_path):
    np.savez(tmp_path / "d.npz", X=matrices(LABELS, GROUPS), y=LABELS, groups=GROUPS)
    run = tmp_path / "run"
    command("train", tmp_path / "d.npz", "--out", run, "--adapt", "balanced", "--epochs", 2)
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["used_unlabelled_test_data"] and metrics["assumed_class_shares"]
    assert "neighbours" in metrics["notes"][-1] and "training shares" in metrics["notes"][-1]
    assert yaml.safe_load((run / "config.yaml").read_text())["preprocessing"]["adapt"] == "balanced"


def test_what_cannot_be_done_is_refused():
    x = matrices(LABELS, GROUPS)
    with pytest.raises(ValueError, match="about classes"):
        SPDRegressor("tangent", adapt="balanced").fit(x, LABELS, GROUPS)
    with pytest.raises(ValueError, match="at least two trials"):
        SPDClassifier("tangent", epochs=1).fit(x, LABELS).calibrate(x[:1])
