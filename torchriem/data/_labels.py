"""Labels and groups: their common names, and the values that they may have."""

import re
import unicodedata

import numpy as np

from torchriem.data._limits import DataError
from torchriem.data._text import number

NAMES = {
    "y": ("y", "label", "labels", "target", "targets", "class", "classes", "category", "condition"),
    "groups": (
        *("groups", "group", "subject", "subjects", "subj", "participant", "participants"),
        *("domain", "domains", "session", "sessions"),
    ),
    "file": ("file", "files", "filename", "path", "name", "sample"),
}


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
        raise DataError(f"{what} must be a vector of numbers or text")
    values = values.ravel()
    if values.dtype.kind in "US":
        texts = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        values = np.array([unicodedata.normalize("NFC", text.strip()) for text in texts.tolist()])
    missing = values == "" if values.dtype.kind == "U" else ~np.isfinite(values)
    if missing.any():
        raise DataError(f"{what} has no value for sample {int(missing.argmax())}")
    is_whole = values.dtype.kind in "iu" or (values.dtype.kind == "f" and (values % 1 == 0).all())
    return values.astype(np.int64) if is_whole else values


def lookalikes(labels: np.ndarray) -> tuple[str, str] | None:
    """Two labels that differ only in letter case, width or a final full stop."""
    seen: dict[str, str] = {}
    for label in np.unique(labels).tolist() if labels.dtype.kind == "U" else ():
        first = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if first != label:
            return first, label
    return None
