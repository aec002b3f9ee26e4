"""Ties between samples: how they are found, kept on one side, counted and shuffled."""

import numpy as np
import pytest
import torch
from scipy.stats import binomtest

from torchriem._runs import (
    Design,
    Split,
    SplitConfig,
    block_folds,
    cautions,
    codes,
    cross_validation_splits,
    make_split,
    validation_folds,
)
from torchriem.data import Dataset
from torchriem.training._report._intervals import intervals
from torchriem.training._tasks._classification import Classification


def noise(sources, seed=0, length=40):
    """Trials whose covariance is that of their source."""
    random = np.random.default_rng(seed)
    mixing = np.eye(5) + 0.3 * random.normal(size=(sources.max() + 1, 5, 5))
    return mixing[sources] @ random.normal(size=(len(sources), 5, length))


def design_of(x, y, groups=None, dtype=torch.float64, are_signals=False, **known):
    covariances = torch.stack([torch.tensor(np.cov(trial)) for trial in x]).to(dtype)
    dataset = Dataset(covariances, y, groups, signals=x if are_signals else None, **known)
    return Design.of(dataset, np.zeros(len(y), int) if y.dtype.kind == "f" else y)


def every_split(design):
    yield make_split(design, None, SplitConfig(validation_fraction=0.2), 0)
    config = SplitConfig(test_fraction=0, validation_fraction=0.2, folds=3)
    yield from cross_validation_splits(design, make_split(design, None, config, 0), config, 0)


def assert_on_one_side(design, truth):
    for split in every_split(design):
        train, validation, test = (
            set(truth[p]) for p in (split.train, split.validation, split.test)
        )
        assert test and validation and not (train & test or train & validation or validation & test)
        assert len(split.train) + len(split.validation) + len(split.test) == len(truth)
        assert not cautions(design, [split])[design.groups is not None :]
    for folds in (validation_folds(design, 5, 0), block_folds(design, 5)):
        assert len(set(zip(truth, folds, strict=True))) == len(set(truth))


def is_same_tie(first, second):
    return len(np.unique(first)) == len(np.unique(second)) == codes(first, second).max() + 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("gain", "jitter"), [(0, 0), (0.5, 0), (0, 0.03)])
def test_copies_stay_on_one_side(gain, jitter, dtype):
    random = np.random.default_rng(1)
    original = random.permutation(np.arange(240) % 80)
    x = noise(np.zeros(80, int))[original] * np.exp(gain * random.normal(size=(240, 1, 1)))
    design = design_of(x + jitter * random.normal(size=x.shape), original % 2, dtype=dtype)
    assert is_same_tie(design.copies, original)
    assert_on_one_side(design, original)


@pytest.mark.parametrize("channels", [1, 2, 5])
@pytest.mark.parametrize("y", [np.arange(1500) % 3, np.arange(1500) // 500, np.arange(1500.0)])
def test_independent_trials_are_not_tied_however_they_are_sorted(y, channels):
    x = noise(np.zeros(1500, int))
    x[:, 0] *= 1 + 4 * y[:, None] / y.max()
    x = torch.from_numpy(x[:, :channels])
    dataset = Dataset(x @ x.mT, y, signals=x.numpy())
    design = Design.of(dataset, 0 * y if y.dtype.kind == "f" else y)
    assert len(np.unique(design.units)) >= 1498 and design.spans is None


@pytest.mark.parametrize("change", ["gains", "many"])
def test_augmented_trials_are_copies(change):
    random = np.random.default_rng(0)
    original = np.arange(800 if change == "many" else 160) % 40
    x = noise(np.zeros(40, int))[original]
    x *= random.uniform(0.7, 1.3, (len(x), 5, 1)) if change == "gains" else 1
    design = design_of(x + 0.01 * random.normal(size=x.shape), original % 2)
    assert is_same_tie(design.copies, original)


def test_numbering_each_trial_hides_no_repetition():
    runs = np.arange(240) // 12
    assert is_same_tie(design_of(noise(runs), runs % 2, _repetitions=np.arange(240)).units, runs)


def test_one_block_of_each_label_in_a_recording_is_told():
    starts, y = 50 * np.arange(60), np.arange(60) // 30
    design = design_of(noise(0 * y), y, _spans=np.c_[0 * y, starts, starts + 40])
    assert "drift" in cautions(design, [make_split(design, None, SplitConfig(), 0)])[0]


def test_a_fold_that_would_train_on_one_class_is_refused_by_name():
    groups, config = np.arange(30) // 10, SplitConfig(folds="groups")
    design = design_of(noise(groups), groups % 2, groups)
    with pytest.raises(ValueError, match="fold 2 would train on the class 0 alone"):
        list(cross_validation_splits(design, make_split(design, None, config, 0), config, 0))


def test_a_subjects_close_trials_of_one_class_are_no_copies():
    cells = np.random.default_rng(0).permutation(np.arange(120) % 12)
    design = design_of(noise(cells, length=4000), cells % 2, cells // 2)
    assert len(np.unique(design.copies)) == 120


def test_a_subject_under_two_names_is_not_trained_on():
    groups, x = np.arange(120) // 20, noise(np.zeros(120, int))
    x[100:] = x[:20]
    design = design_of(x, np.arange(120) % 2, groups)
    split = make_split(design, None, SplitConfig(test_groups="5"), 0)
    assert (
        split.train.tolist() == list(range(20, 100)) and "20 sample(s) are copies" in split.notes[0]
    )
    folds = validation_folds(design, 5, 0)
    assert np.array_equal(folds[:20], folds[100:])


def test_what_training_cannot_spare_is_told():
    x, y = np.tile(noise(np.zeros(20, int)), (2, 1, 1)), np.arange(40) % 2
    design = design_of(x, y)
    split = make_split(design, np.repeat(["train", "test"], 20), SplitConfig(), 0)
    assert len(split.train) == 20
    assert cautions(design, [split])[0].startswith("20 of the 20 tested samples have a copy")


@pytest.mark.parametrize("is_read", [True, False])
def test_the_windows_of_a_repetition_stay_on_one_side(is_read):
    repetitions = np.arange(360) // 12
    known = {"_repetitions": repetitions} if is_read else {}
    design = design_of(noise(repetitions), repetitions % 3, **known)
    assert is_same_tie(design.units, repetitions)
    assert_on_one_side(design, repetitions)


def test_one_repetition_of_each_class_is_cut_and_told():
    y = np.arange(90) // 30
    design = design_of(noise(y), y, _repetitions=y)
    split = make_split(design, None, SplitConfig(), 0)
    assert np.bincount(y[split.test]).tolist() == [6, 6, 6]
    assert "18 of the 18 tested samples come from a repetition" in cautions(design, [split])[0]


def test_a_sorted_file_with_drift_is_split_by_time_and_told():
    y = np.arange(120) // 60
    design = design_of(noise(np.arange(120) // 10), y)
    split = make_split(design, None, SplitConfig(), 0)
    assert split.test.tolist() == [*range(48, 60), *range(108, 120)]
    assert "may measure drift" in cautions(design, [split])[0]


def test_a_few_subjects_with_one_label_each_are_held_out_whole():
    groups = np.random.default_rng(0).permutation(np.arange(80) % 4)
    design = design_of(noise(groups), groups % 2, groups)
    split = make_split(design, None, SplitConfig(), 0)
    assert len(split.test) == 40 and not set(groups[split.test]) & set(groups[split.train])


def test_subjects_that_only_their_ages_show_are_held_out_whole():
    subjects = np.arange(300) // 15
    assert_on_one_side(design_of(noise(subjects), 20.0 + subjects), subjects)


@pytest.mark.parametrize("is_ragged", [False, True])
def test_shared_time_points_are_found_in_an_array(is_ragged):
    random = np.random.default_rng(0)
    whole, starts = random.normal(size=(3, 2000)).cumsum(1), random.permutation(60) * 30
    stops = starts + 80 + is_ragged * random.integers(20, size=60)
    x = np.empty(60, object)
    x[:] = [whole[:, a:b] - whole[:, a : a + 1] for a, b in zip(starts, stops, strict=True)]
    x = x if is_ragged else np.stack(x).astype(np.float32)
    design = design_of(x, random.permutation(60) % 2, are_signals=True)
    assert np.array_equal(design.spans[:, 1:], np.c_[starts, stops])
    for split in every_split(design):
        held = np.r_[split.validation, split.test]
        shared = (starts[split.train, None] < stops[held]) & (
            stops[split.train, None] > starts[held]
        )
        assert len(split.train) > 15 and not shared.any()


def test_recordings_are_held_out_whole_or_else_their_ends():
    starts, y, x = 10 * np.arange(50), np.arange(50) % 2, noise(np.zeros(50, int))
    spans = np.column_stack([0 * starts, starts, starts + 35])
    split = make_split(design_of(x, y, _spans=spans), None, SplitConfig(), 0)
    assert split.test.tolist() == list(range(40, 50)) and split.train.tolist() == list(range(37))
    spans[:, 0] = np.arange(50) // 13
    split = make_split(design_of(x, y, _spans=spans), None, SplitConfig(), 0)
    assert not set(spans[split.test, 0]) & set(spans[split.train, 0]) and len(split.train) > 35


def accuracy_bounds(design, truth, is_right):
    outputs, rows = torch.eye(2)[np.where(is_right, truth, 1 - truth)], np.arange(len(truth))
    split = Split(rows[:0], rows[:0], rows)
    return intervals(Classification([0, 1]), truth, outputs, design, [split]).bounds["accuracy"]


@pytest.mark.parametrize("subjects", [1, 2, 6])
def test_subjects_with_one_label_count_as_one_guess_each(subjects):
    groups = np.repeat(np.arange(subjects), 30)
    design = design_of(noise(groups), groups % 2, groups)
    wilson = binomtest(subjects, subjects).proportion_ci(method="wilson")
    assert accuracy_bounds(design, groups % 2, groups >= 0) == pytest.approx(wilson, abs=1e-3)


def test_the_interval_covers_chance_when_repetitions_differ():
    random, repetitions = np.random.default_rng(0), np.arange(300) // 10
    design = design_of(noise(repetitions), repetitions % 2, _repetitions=repetitions)
    shares = random.beta(1, 1, (150, 30))[:, repetitions]
    bounds = [accuracy_bounds(design, repetitions % 2, random.random(300) < p) for p in shares]
    assert 0.92 < np.mean([low < 0.5 < high for low, high in bounds]) < 0.99


def test_labels_are_shuffled_as_the_design_allows():
    random, repetitions = np.random.default_rng(0), np.arange(240) // 5
    groups, y, x = repetitions // 8, repetitions % 4, noise(repetitions)
    sources = design_of(x, y, groups, _repetitions=repetitions).shuffled(random)
    assert np.array_equal(groups[sources], groups) and (y[sources] != y).mean() > 0.5
    assert is_same_tie(repetitions[sources], repetitions)
    sources = design_of(x, groups % 2, groups).shuffled(random)
    assert is_same_tie(groups[sources], groups) and (groups[sources] != groups).any()
    steps = np.diff(design_of(x, np.sin(np.arange(240) / 9)).shuffled(random))
    assert (steps == 1).sum() == 238
