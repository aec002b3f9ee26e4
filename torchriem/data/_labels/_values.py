"""Labels and groups: their common names, and the values that they may have."""

import re
import unicodedata

import numpy as np

from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._text import number

NAMES = {
    "y": ("y", "label", "labels", "target", "targets", "class", "classes", "category", "condition"),
    "groups": (
        *("groups", "group", "subject", "subjects", "subj", "participant", "participants"),
        *("domain", "domains", "session", "sessions"),
    ),
    "file": ("file", "files", "filename", "path", "name", "sample"),
}
SPLITS = {"train": "train", "training": "train", "test": "test"}
SPLITS |= dict.fromkeys(("val", "valid", "validation"), "val")
_SPLIT_MARKS = SPLITS | dict.fromkeys(("1", "true", "yes", "testing"), "test")
_SPLIT_MARKS |= dict.fromkeys(("0", "false", "no"), "train")


def role_of(name: str) -> str | None:
    """What a variable or column of this name holds: "Subject ID" holds the groups."""
    key = re.sub(r"[\W_]+", "", name.lower())
    for candidate in (key, re.sub(r"(ids?|names?|labels?|number|no)$", "", key)):
        for role, names in NAMES.items():
            if candidate in names:
                return role
    return None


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


def as_labels(values: np.ndarray, what: object) -> np.ndarray:
    """A vector of integers or text. One-hot rows give the column of their one."""
    if values.ndim == 2 and min(values.shape) > 1 and values.dtype.kind in "biuf":
        for rows in (values, values.T):
            if np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all():
                return rows.argmax(1)
    if sum(size > 1 for size in values.shape) > 1 or values.dtype.kind not in "biufUS":
        several = "; for several targets, pass --task regression" * (values.ndim == 2)
        raise DataError(f"{what} must be a vector of numbers or text{several}")
    values = values.ravel()
    if values.dtype.kind in "US":
        texts = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        values = np.array([unicodedata.normalize("NFC", text.strip()) for text in texts.tolist()])
    missing = values == "" if values.dtype.kind == "U" else ~np.isfinite(values)
    if missing.any():
        raise DataError(f"{what} has no value for sample {int(missing.argmax())}")
    is_whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and (values % 1 == 0).all())
    return values.astype(np.int64) if is_whole else values


def as_numbers(values: np.ndarray, what: object, decimal: str | None = None) -> np.ndarray:
    """Finite numbers (N,) or (N, columns), from numbers or from their text."""
    values = values.ravel() if sum(size > 1 for size in values.shape) <= 1 else values.squeeze()
    if values.ndim > 2 or values.dtype.kind not in "biufUS":
        raise DataError(f"{what} must be a vector or a table of real numbers")
    if values.dtype.kind in "US":
        cells = values.astype(str).ravel().tolist()
        mark = decimal or decimal_mark(cells, what)
        numbers = [number(cell, mark) for cell in cells]
        if wrong := [
            cell for cell, own in zip(cells, numbers, strict=True) if not isinstance(own, float)
        ]:
            raise DataError(f"{what} must be numbers, not {wrong[0]!r:.40}")
        values = np.reshape(np.array(numbers), values.shape)
    if not np.isfinite(values).all():
        raise DataError(f"{what} has no value for sample {np.argwhere(~np.isfinite(values))[0, 0]}")
    return values.astype(np.float64)


def decimal_mark(cells: list[str], what: object) -> str:
    """The one mark under which all cells are numbers, or under which they are the same numbers."""
    readings = {mark: [number(cell, mark) for cell in cells] for mark in ".,"}
    possible = [mark for mark, numbers in readings.items() if None not in numbers]
    if len(possible) == 2 and readings["."] != readings[","] and any("," in cell for cell in cells):
        example = next(cell for cell in cells if "," in cell)
        raise DataError(
            f"{what}: {example!r} may have decimals or thousands; say with {hint('decimal')}"
        )
    return (
        possible[0] if possible else "," if sum("," in c for c in cells) > len(cells) / 2 else "."
    )


def as_weights(values: np.ndarray, what: object, decimal: str | None = None) -> np.ndarray:
    weights = as_numbers(values, what, decimal)
    if weights.ndim != 1 or (weights < 0).any():
        raise DataError(f"{what} must be one number for each sample, and none may be negative")
    return weights


def as_split(values: np.ndarray, what: object, name: str | None) -> np.ndarray:
    """ "train", "val" or "test", from these words or from a mark on the test samples."""
    marks = [str(mark).lower() for mark in as_labels(values, what).tolist()]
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
    """The values of one of a Dataset's fields."""
    if role == "sample_weight":
        return as_weights(values, what, options.decimal)
    if role == "y" and options.numeric_y:
        return as_numbers(values, what, options.decimal)
    return as_split(values, what, options.split) if role == "split" else as_labels(values, what)


def names_in(option: str | None, options: LoadOptions) -> list[str | None]:
    """Numeric targets may be several variables or columns, with commas between their names."""
    if option is None or not options.numeric_y:
        return [option]
    return [name.strip() for name in option.split(",")]


def lookalikes(labels: np.ndarray) -> tuple[str, str] | None:
    """Two labels that differ only in letter case, width or a final full stop."""
    seen: dict[str, str] = {}
    for label in np.unique(labels).tolist() if labels.dtype.kind == "U" else ():
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            return first, label
    return None
