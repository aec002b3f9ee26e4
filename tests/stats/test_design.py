"""Tables as design matrices."""

import numpy as np
import pytest
import torch

from torchriem.stats.internal import Encoding


def matrix(table, **options):
    return Encoding.of(table, **options).matrix(table).tolist()


def test_every_form_of_a_table_gives_the_same_columns():
    pd = pytest.importorskip("pandas")
    columns = {"age": [30.5, 41, 52], "site": ["b", "a", "c"], "ill": [True, False, True]}
    frame, expected = pd.DataFrame(columns), [[30.5, 1, 0, 1], [41, 0, 0, 0], [52, 0, 1, 1]]
    for table in (columns, frame, frame.convert_dtypes(), frame.values, frame.values.tolist()):
        assert matrix(table) == expected
    assert matrix(pd.Series([7, 30, 7], dtype="category")) == [[1], [0], [1]]
    assert matrix(torch.tensor([[1.0, 2], [3, 4]], requires_grad=True)) == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="missing or not finite in row 1"):
        matrix(pd.Series(["a", None], dtype="string"))


def test_integers_are_labels_where_they_look_like_codes():
    ages, sites, subjects = np.arange(20, 32), np.arange(12) % 3 * 100, np.arange(12) // 2 + 1
    assert [len(matrix(column)[0]) for column in (ages, sites, subjects)] == [1, 2, 5]
    assert len(matrix(ages, integers="labels")[0]) == 11
    assert len(matrix(sites, integers="numbers")[0]) == len(matrix(sites * 1.0)[0]) == 1


def test_new_rows_get_the_training_rows_columns():
    encoding = Encoding.of({"age": [30.0, 41, 52], "site": ["b", "a", "c"]})
    for new in ({"site": ["c"], "age": [7]}, [[7, "c"]]):
        assert encoding.matrix(new).tolist() == [[7, 0, 1]]
    assert encoding.matrix([[7, "d"]], allow_unseen=True).tolist() == [[7, 1 / 3, 1 / 3]]
    for new, cause in (
        ([[7, "d"]], "new level 'd'"),
        ({"age": [7]}, "must have the columns"),
        ([["old", "a"]], "held numbers"),
    ):
        with pytest.raises(ValueError, match=cause):
            encoding.matrix(new)


@pytest.mark.parametrize(
    "column",
    [[1.0, np.nan], [1.0, np.inf], ["a", None], ["a", np.nan], np.ma.masked_equal([1, 2], 2)],
)
def test_missing_values_are_refused(column):
    with pytest.raises(ValueError, match="confounds is missing or not finite in row 1"):
        matrix(column)
