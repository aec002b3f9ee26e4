"""Arrays that are known by their headers, and read only once chosen."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchriem.data._limits import MAX_ARRAY_BYTES, DataError, check_bytes

CLASS_NAMES = ("classes", "class_names", "classnames", "label_names", "target_names")
RATE_NAMES = (
    *("sfreq", "fs", "srate", "fsample", "sampling_rate", "samplingrate", "sample_rate"),
    *("samplerate", "sampling_frequency", "samplingfrequency", "frequency"),
)
CHANNEL_NAMES = (
    *("channels", "ch_names", "channel_names", "channelnames", "chan_names", "channel_labels"),
    *("clab", "electrodes", "roi_names", "regions"),
)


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


@dataclass(eq=False)
class Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    itemsize: int
    is_numeric: bool
    reader: Callable[[], np.ndarray]
    limit: int = MAX_ARRAY_BYTES
    columns: list[str] | None = None  # a text table's header
    row_names: list[str] | None = None
    is_cell: bool = False  # of MATLAB's, whose samples are on the last axis

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> "Variable":
        return cls(
            path, name, array.shape, array.itemsize, array.dtype.kind in "iufc", lambda: array
        )

    @classmethod
    def unusable(cls, path: Path, name: str, what: str) -> "Variable":
        """So that messages can name it."""

        def refuse() -> np.ndarray:
            raise DataError(f"{path}: {name} is {what}, which cannot be read; save it as an array")

        return cls(path, name, (0,), 0, False, refuse)

    @property
    def key(self) -> str:
        """The name as it is compared: a struct's field counts, and letter case does not."""
        return self.name.rpartition(".")[2].lower()

    @property
    def long_axes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    def __str__(self) -> str:
        if not self.itemsize:
            return f"{self.name} (unreadable)"
        return f"{self.name} ({' x '.join(map(str, self.shape)) or 'scalar'})"

    def read(self) -> np.ndarray:
        check_bytes(f"{self.path}: {self}", math.prod(self.shape) * self.itemsize, self.limit)
        with reading(self.path, self.path.suffix):
            return self.reader()
