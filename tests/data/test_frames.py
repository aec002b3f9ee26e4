"""Lists of DataFrames, whose channels go by their names."""

import numpy as np
import pandas as pd
import pytest

from torchriem import SPDRegressor
from torchriem.data._samples._frames import column_names, from_frames
from torchriem.data.internal import samples_array

NAMES = ["C3", "Cz", "C4"]
SIGNALS = np.random.default_rng(0).normal(size=(2, 3, 20))
FRAMES = [pd.DataFrame(x.T, columns=NAMES) for x in SIGNALS]


def test_signals_have_their_channels_in_columns_in_any_order():
    frames = [FRAMES[0], FRAMES[1][NAMES[::-1]]]
    assert np.array_equal(samples_array(frames), SIGNALS) and from_frames(frames)[1] == NAMES
    assert np.array_equal(from_frames(frames, ["C4", "C3"])[0], SIGNALS[:, [2, 0]])
    with pytest.raises(ValueError, match="sample 1 has no channel 'C4'"):
        samples_array([FRAMES[0], FRAMES[1][NAMES[:2]]])


@pytest.mark.parametrize("has_row_names", [False, True])
def test_matrices_are_reordered_on_both_axes(has_row_names):
    frames = [FRAMES[0].cov(), FRAMES[1][NAMES[::-1]].cov()]
    frames = [own if has_row_names else own.reset_index(drop=True) for own in frames]
    assert np.allclose(samples_array(frames), [np.cov(x) for x in SIGNALS])


@pytest.mark.parametrize("columns", [None, [f"t{k}" for k in range(20)]])
@pytest.mark.parametrize("index", [None, NAMES])
def test_channels_in_rows_stay_there(index, columns):
    frames = [pd.DataFrame(x, index, columns) for x in SIGNALS]
    assert np.array_equal(samples_array(frames), SIGNALS) and from_frames(frames)[1] == index


def test_only_a_frame_with_names_has_column_names():
    assert column_names(FRAMES[0]) == NAMES
    assert not any(map(column_names, (pd.DataFrame(SIGNALS[0]), FRAMES[0]["C3"], SIGNALS)))


def test_an_estimator_keeps_the_names_of_channels_and_targets():
    frames = [
        pd.DataFrame(x, columns=NAMES)
        for x in np.random.default_rng(0).normal(size=(20, 30, len(NAMES)))
    ]
    y = pd.DataFrame({"force": np.arange(20.0), "angle": np.arange(20) % 3})
    model = SPDRegressor("tangent", epochs=2, weight_decay=0.1).fit(frames, y)
    assert model.model_._task.target_names == ["force", "angle"]
    turned = [frame[NAMES[::-1]] for frame in frames]
    assert np.array_equal(model.predict(turned), model.predict(frames))
    assert np.array_equal(model.model_.predict(turned), model.model_.predict(frames))
