"""Arrays that are known by their headers, and read only once chosen."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchriem.data._limits import MAX_ARRAY_BYTES, DataError, check_bytes


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail on damaged files in many ways; all become one message that names the file."""
    try:
        yield
    except (DataError, ImportError, PermissionError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).splitlines()[0][:120] if str(error) else type(error).__name__
        raise DataError(f"{path} is truncated, damaged or not a {kind} file ({cause})") from error


@dataclass
class Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    itemsize: int
    is_numeric: bool
    reader: Callable[[], np.ndarray]
    limit: int = MAX_ARRAY_BYTES

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> "Variable":
        return cls(
            path, name, array.shape, array.itemsize, array.dtype.kind in "iufc", lambda: array
        )

    @property
    def key(self) -> str:
        """The name as it is compared: a struct's field counts, and letter case does not."""
        return self.name.rpartition(".")[2].lower()

    @property
    def long_axes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.shape)) or 'scalar'})"

    def read(self) -> np.ndarray:
        check_bytes(f"{self.path}: {self}", math.prod(self.shape) * self.itemsize, self.limit)
        with reading(self.path, self.path.suffix):
            return self.reader()
