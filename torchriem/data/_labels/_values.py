"""The values that labels, groups, splits and weights may have."""

import dataclasses
import re
import unicodedata

import numpy as np

from torchriem.data._dataset import PER_SAMPLE, Dataset
from torchriem.data._labels._names import SPLITS
from torchriem.data._limits import DataError, check_bytes
from torchriem.data._options import LoadOptions
from torchriem.data._readers._text import GAPS, MISSING, decimal_mark, number, numbers
from torchriem.data._summary import counted, listed

_SPLIT_MARKS = SPLITS | dict.fromkeys(("1", "true", "yes"), "test")
_SPLIT_MARKS |= dict.fromkeys(("0", "false", "no"), "train")


def from_text(cells: list[str]) -> np.ndarray:
    """Integers where all cells are whole numbers, else text. "007" is a name, not a number."""
    whole: dict[str, int] = {}
    for cell in set(cells):
        value = number(cell, "," if "," in cell else ".")
        padded = re.match(r"[+-]?0\d", cell)
        if padded or not isinstance(value, float) or not value.is_integer() or abs(value) > 2**53:
            return np.array(cells)
        whole[cell] = int(value)
    return np.array([whole[cell] for cell in cells])


def _from_cells(cells: list[str]) -> np.ndarray:
    """`from_text`, with NaN for a gap among numbers and "" for one among words."""
    gaps = set(filter(MISSING.fullmatch, set(cells)))
    known = list(set(cells) - gaps - GAPS)
    if (values := from_text(known)).dtype.kind != "i":
        return np.array(["" if cell in gaps else cell for cell in cells])
    whole = dict(zip(known, values.tolist(), strict=True))
    return np.array([whole.get(cell, np.nan) for cell in cells])


def gaps_in(values: np.ndarray) -> np.ndarray:
    gaps = np.isin(values, ("", "nan")) if values.dtype.kind == "U" else ~np.isfinite(values)
    return np.any(gaps, tuple(range(1, gaps.ndim)))


def without_gaps(values: np.ndarray, what: object) -> np.ndarray:
    if (gaps := gaps_in(values)).any():
        which = "any sample" if gaps.all() else f"sample {gaps.argmax()}"
        raise DataError(f"{what} has no value for {which}")
    return values


def as_labels(values: np.ndarray, what: object) -> np.ndarray:
    """A vector of integers or text, perhaps with gaps. One-hot rows give the column of the one."""
    if values.ndim == 2 and min(values.shape) > 1 and values.dtype.kind in "biuf":
        for rows in (values, values.T):
            if np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all():
                return rows.argmax(1)
    if sum(size > 1 for size in values.shape) > 1 or values.dtype.kind not in "biufUSO":
        several = "; for several targets, pass --task regression" * (values.ndim == 2)
        raise DataError(f"{what} must be a vector of numbers or text{several}")
    if values.dtype == object:
        return _from_cells(values.tolist())
    if (values := values.ravel()).dtype.kind in "US":
        texts = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        return np.array([unicodedata.normalize("NFC", text.strip()) for text in texts.tolist()])
    is_whole = values.dtype.kind != "b" and np.isfinite(values).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if is_whole else values


def as_numbers(values: np.ndarray, what: object, decimal: str | None = None) -> np.ndarray:
    """Numbers (N,) or (N, columns), from numbers or from their text. A gap is NaN."""
    values = values.ravel() if sum(size > 1 for size in values.shape) <= 1 else values.squeeze()
    if values.ndim > 2 or values.dtype.kind not in "biufUSO":
        raise DataError(f"{what} must be a vector or a table of real numbers")
    if values.dtype.kind in "USO":
        texts = (values if values.dtype == object else values.astype(str)).ravel().tolist()
        cells = ["" if MISSING.fullmatch(cell) else cell for cell in map(str, texts)]
        values = numbers(cells, decimal or decimal_mark(cells, what) or ".").reshape(values.shape)
        if values.dtype != float:
            wrong = next(k for k, own in enumerate(values.flat) if own is None or own.imag)
            raise DataError(f"{what} must be numbers, not {cells[wrong]!r:.40}")
    return values.astype(np.float64)


def as_weights(values: np.ndarray, what: object, decimal: str | None = None) -> np.ndarray:
    weights = without_gaps(as_numbers(values, what, decimal), what)
    if weights.ndim != 1 or (weights < 0).any():
        raise DataError(f"{what} must be one number for each sample, and none may be negative")
    return weights


def _as_split(values: np.ndarray, what: object, name: str | None) -> np.ndarray:
    """ "train", "val" or "test", from these words or from a mark on the test samples."""
    marks = [str(mark).lower() for mark in values.tolist()]
    if wrong := set(marks) - _SPLIT_MARKS.keys():
        raise DataError(
            f"{what} must mark the test samples by 1 and the others by 0, or hold train, val and "
            f"test; it holds {min(wrong)!r:.40}"
        )
    words = set(re.findall("train|test", (name or "").lower()))
    if words == {"train"} and not set(marks) & SPLITS.keys():
        raise DataError(
            f"{what} seems by its name to mark the training samples, but a 1 marks a test sample; "
            "name it test, or use the words train and test"
        )
    split = np.array([_SPLIT_MARKS[mark] for mark in marks])
    if "train" not in split or (split == "train").all():
        raise DataError(f"{what} marks {'no' if 'train' in split else 'every'} sample for testing")
    return split


def in_role(role: str, values: np.ndarray, what: object, options: LoadOptions) -> np.ndarray:
    """The values of one of a Dataset's fields. Only y may have gaps, which `labelled` removes."""
    if role == "sample_weight":
        return as_weights(values, what, options.decimal)
    is_numeric = role == "y" and options.numeric_y
    labels = as_numbers(values, what, options.decimal) if is_numeric else as_labels(values, what)
    if role != "y" or gaps_in(labels).all():
        without_gaps(labels, what)
    return _as_split(labels, what, options.split) if role == "split" else labels


def codes_of(*columns: np.ndarray | None) -> np.ndarray:
    """A number for each combination of values, which rises with the first column."""
    codes = [
        np.unique(c, return_inverse=True)[1].reshape(c.shape) for c in columns if c is not None
    ]
    return np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()


def labelled(dataset: Dataset, options: LoadOptions, source: object) -> Dataset:
    """Without the samples whose label is missing."""
    if dataset.y is None or not (gaps := gaps_in(dataset.y)).any():
        return dataset
    check_bytes(f"{source}, without the samples that have no label,", dataset.X.nbytes)
    kept, names = np.flatnonzero(~gaps), dataset.names
    fields = {name: own[kept] for name in PER_SAMPLE if (own := getattr(dataset, name)) is not None}
    fields["y"] = in_role("y", fields["y"], source, options)
    lost = listed((names[k] if names else f"sample {k}" for k in np.flatnonzero(gaps)), 5)
    notes = [*dataset.notes, f"left out {gaps.sum()} sample(s) with no label in {source}: {lost}"]
    names = names and [names[k] for k in kept]
    return dataclasses.replace(dataset, **fields, names=names, notes=notes)


def require_each_event(dataset: Dataset, options: LoadOptions, source: object) -> None:
    assert dataset.y is not None
    found = set(dataset.y.astype(str).tolist())
    for name in options.events or ():
        if not {name, str(from_text([name])[0])} & found:
            raise DataError(
                f"{source} has no trial at the event {name}, only at {counted(dataset.y)}; "
                "`torchriem inspect` lists its events"
            )


def _words_among(values: np.ndarray | None) -> list[str]:
    return np.unique(values).tolist() if values is not None and values.dtype.kind == "U" else []


def settle_labels(dataset: Dataset, options: LoadOptions, source: object) -> None:
    """Once all are read. A non-breaking space makes no new class, and other likeness is noted."""
    for values in (dataset.y, dataset.groups):
        for name in _words_among(values):
            if values is not None and (plain := re.sub(r"[^\S\t\n]", " ", name)) != name:
                values[values == name] = plain
    if dataset.y is not None and options.numeric_y and dataset.y.dtype != np.float64:
        dataset.y = in_role("y", dataset.y, f"{source}: the targets", options)
    if dataset._repetitions is not None:  # each subject may number those of each class anew
        classes = None if dataset.y is None or dataset.y.dtype.kind == "f" else dataset.y
        dataset._repetitions = codes_of(dataset._repetitions, dataset.groups, classes)
    seen: dict[str, str] = {}
    for label in _words_among(dataset.y):
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            dataset.notes.append(f"the labels {first!r} and {label!r} count as different classes")
            break
