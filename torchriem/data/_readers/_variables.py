"""Arrays that are known by their headers, and read only once chosen."""

import contextlib
import errno
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchriem.data._limits import MAX_ARRAY_BYTES, DataError, check_unpacked
from torchriem.data._options import hint

CLASS_NAMES = ("classes", "class_names", "classnames", "label_names", "target_names")
RATE_NAMES = (
    *("sfreq", "fs", "srate", "fsample", "sampling_rate", "samplingrate", "sample_rate"),
    *("samplerate", "sampling_frequency", "samplingfrequency", "samplingfreq", "frequency"),
)
CHANNEL_NAMES = (
    *("channels", "ch_names", "channel_names", "channelnames", "chan_names", "channel_labels"),
    *("clab", "electrodes", "roi_names", "regions"),
)
ATTRIBUTE_NAMES = RATE_NAMES + CHANNEL_NAMES + CLASS_NAMES  # of what describes the samples
CLOCK = "time (s)"  # the variable that holds a text table's times of day


def outer_columns(width: int) -> list[int]:
    """Only these columns of a very wide table may be other than its numbers."""
    return sorted({*range(width)[:1000], *range(width)[-1000:]})


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Parsers fail on damaged files in many ways; all become one message that names the file."""
    try:
        yield
    except DataError, ImportError, PermissionError, MemoryError:
        raise
    except Exception as error:
        cause = str(error).splitlines()[0][:120] if str(error) else type(error).__name__
        # A locked file is sound, and so is one with a password or an unknown compression.
        is_refused = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if is_refused or isinstance(error, NotImplementedError) or "encrypted" in cause:
            raise DataError(f"{path} cannot be read: {cause}") from error
        raise DataError(f"{path} is truncated, damaged or not a {kind} file ({cause})") from error


@dataclass(eq=False)
class Variable:
    path: Path
    name: str
    shape: tuple[int, ...]
    is_numeric: bool
    reader: Callable[[], np.ndarray]
    itemsize: int = 0  # of what is yet to be read
    limit: int = MAX_ARRAY_BYTES
    columns: list[str] | None = None  # a text table's header
    row_names: list[str] | None = None
    lines: np.ndarray | None = None  # on which its rows stand
    is_usable: bool = True
    is_matlab: bool = False  # which counts from one, and has no usual order of axes
    is_cell: bool = False  # of MATLAB's, whose samples are on the last axis

    @classmethod
    def of(cls, path: Path, name: str, array: np.ndarray) -> Variable:
        """Of an array that is in memory already, and so takes no more."""
        return cls(path, name, array.shape, array.dtype.kind in "iufc", lambda: array)

    @classmethod
    def unusable(cls, path: Path, name: str, what: str) -> Variable:
        """So that messages can name it."""

        def refuse() -> np.ndarray:
            raise DataError(f"{path}: {name} is {what}, which cannot be read; save it as an array")

        return cls(path, name, (0,), False, refuse, is_usable=False)

    @property
    def key(self) -> str:
        """The name as it is compared: a struct's field counts, and letter case does not."""
        return self.name.rpartition(".")[2].lower()

    @property
    def is_text(self) -> bool:
        return self.lines is not None

    @property
    def names_rows(self) -> bool:
        """Each with a word of its own."""
        names = self.row_names or ["0"]
        return len(set(names)) == len(names) and not names[0].isdecimal()

    @property
    def long_axes(self) -> tuple[int, ...]:
        return tuple(size for size in self.shape if size != 1)

    def __str__(self) -> str:
        if not self.is_usable:
            return f"{self.name} (unreadable)"
        return f"{self.name} ({' x '.join(map(str, self.shape)) or 'scalar'})"

    def require_values(
        self, values: np.ndarray, places: list[int], lines: np.ndarray | None
    ) -> None:
        """In these columns and lines of a text table."""
        if lines is not None and (gaps := np.isnan(values)).any():
            row, k = divmod(int(gaps.argmax()), len(places))
            raise DataError(
                f"{self.path}, line {lines[row]}: a value is missing in column "
                f"{self.columns[places[k]] if self.columns else places[k] + 1}. To leave out a "
                f"channel, list the others with {hint('channels')}"
            )

    def read(self) -> np.ndarray:
        size = math.prod(self.shape) * self.itemsize
        check_unpacked(f"{self.path}: {self}", size, self.path, self.limit)
        with reading(self.path, self.path.suffix):
            return self.reader()
