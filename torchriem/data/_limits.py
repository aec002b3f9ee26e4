"""Size limits, far above real use. They are checked on headers, before anything is allocated."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

MAX_MATRIX_SIZE = 4096
MAX_ARRAY_BYTES = 16 << 30
MAX_MAPPED_BYTES = 4 << 40
MAX_TEXT_BYTES = 256 << 20
MAX_CONFIG_BYTES = 1 << 20
OBJECT_BYTES = 128  # what a string or a cell takes in memory, at least
MOST_DOUBLES = 1 << 24  # a larger text table is held in the narrowest type that is exact
# Arrays from this size on stay on disk, and are worked through in pieces of the next size.
MAPPED_FROM_BYTES = 256 << 20
_CHUNK_BYTES = 32 << 20
_MOST_COMPRESSION = 200  # measurements never shrink nearly so much


class DataError(ValueError):
    """A file's content cannot be used. The message names the file and the cause."""


def readable_size(size: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if size < 1024:
            return f"{size:.4g} {unit}"
        size /= 1024
    return f"{size:.4g} TiB"


def check_bytes(what: object, size: int, limit: int = MAX_ARRAY_BYTES) -> None:
    if size > limit:
        remedy = "; a .npy file is memory-mapped instead" if limit == MAX_ARRAY_BYTES else ""
        raise DataError(
            f"{what} takes {readable_size(size)}, over the limit of {readable_size(limit)}{remedy}"
        )


def check_unpacked(what: object, size: int, file: Path, limit: int = MAX_ARRAY_BYTES) -> None:
    """Also refuses a small file that would fill the memory."""
    check_bytes(what, size, limit)
    if size > max(min(limit, MAX_ARRAY_BYTES) / 64, _MOST_COMPRESSION * file.stat().st_size):
        raise DataError(
            f"{what} takes {readable_size(size)}, over the limit of {_MOST_COMPRESSION} times the "
            "file's size; if that is meant, save it without compression"
        )


def check_matrix_size(what: object, n: int) -> None:
    if n > MAX_MATRIX_SIZE:
        raise DataError(
            f"{what} gives {n} x {n} matrices, over the limit of {MAX_MATRIX_SIZE}; "
            "check the order of the axes"
        )


def narrowest(values: np.ndarray) -> np.dtype:
    with np.errstate(all="ignore"):
        types = (t for t in ("i2", "f4") if np.array_equal(values.real.astype(t), values, True))
        return np.dtype(next(types, values.dtype))


def chunks(shape: Sequence[int]) -> list[slice]:
    """Slices of axis 0 whose float64 copies are small."""
    step = max(1, _CHUNK_BYTES // (8 * max(1, math.prod(shape[1:]))))
    return [slice(start, start + step) for start in range(0, shape[0], step)]
