"""What an array with two axes is: one sample, a recording, or a table of vectorised matrices."""

from collections.abc import Sequence

import numpy as np

from torchriem.data._arrays._columns import Columns, table_recording
from torchriem.data._arrays._roles import Annotations
from torchriem.data._arrays._vectorised import matrices_of
from torchriem.data._labels._values import role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._table import kind_of
from torchriem.data._readers._variables import Variable
from torchriem.data._recordings._cutting import Recording, stated_rate
from torchriem.data._samples._channels import MARKER_NAME, plain_name


def text_sample(
    data: Variable, options: LoadOptions
) -> tuple[np.ndarray, list[str] | None, Columns]:
    """A text table as one sample, with its channels' names. A header names channels, not times."""
    table, header = data.read(), data.columns
    if table.shape[0] == table.shape[1] and options.kind != "signals":
        return table, header or data.row_names, Columns()
    is_time_first = len(table) > table.shape[1] and header is not None
    if options.kind is None and not is_time_first:
        raise DataError(
            f"{data.path} has {len(table)} rows of {table.shape[1]} numbers, not a square matrix. "
            f"If it holds signals, say so with {hint('kind')}, or cut them with {hint('segment')}"
        )
    if not (is_time_first or options.channels_last) or 1 in table.shape:
        return table, data.row_names, Columns()
    columns = Columns.of(table, header, {}, options.with_values({"y": None, "groups": None}))
    return table[:, columns.signals], header and [header[k] for k in columns.signals], columns


def _recording(
    beside: Annotations, table: np.ndarray, options: LoadOptions, source: str
) -> Recording | None:
    """What a 2-D array is, if it is to be cut or has markers."""
    names, is_text = beside.channels(), kind_of(beside.path) == "table"
    is_wide = table.shape[0] < table.shape[1] and not beside.data.columns
    table, names = (table.T, beside.data.row_names or names) if is_wide else (table, names)
    names = names if names and len(names) == table.shape[1] else None
    vectors, events = (
        beside.along(len(table)),
        beside.listed_events(len(table), beside.sampling_rate() or options.sfreq),
    )
    has_markers = any(
        MARKER_NAME.fullmatch(plain_name(name.rpartition(".")[2])) for name in vectors
    )
    # Too narrow to be the lags of single signals, and too long to be anything else.
    is_narrow = table.shape[1] <= options.window and len(table) > 20 * table.shape[1]
    if not (
        options.cuts
        or (
            options.kind is None
            and (has_markers or events or is_narrow or (is_text and beside.data.columns))
        )
    ):
        return None
    columns, notes = Columns.of(table, names, vectors, options), list[str]()
    if not (options.cuts or columns.labels or events):
        return None
    stated = beside.sampling_rate()
    recording = table_recording(
        table,
        names,
        columns,
        stated and stated_rate(beside.path, stated, options, notes),
        options,
        source,
        events,
    )
    recording.notes += notes
    return recording


def _matrices(
    beside: Annotations, table: np.ndarray, counts: Sequence[int], options: LoadOptions, source: str
) -> tuple[np.ndarray, str] | None:
    """Matrices, if the table's rows or columns are their triangles. Columns that a header gives
    another role, such as the subject, join the variables beside it.
    """
    if (header := beside.data.columns) is not None:
        named = [
            k
            for k, name in enumerate(header)
            if role_of(name) or not name or name.lower() in beside.spoken_for
        ]
        found = matrices_of(np.delete(table, named, 1), options, source)
        beside.others += [
            Variable.of(beside.path, header[k], table[:, k]) for k in named if found and header[k]
        ]
        return found
    is_last = options.sample_axis == "last" or (
        not options.sample_axis and len(table) not in counts and table.shape[1] in counts
    )
    return matrices_of(table.T if is_last else table, options, source)


def as_matrices_or_recording(
    beside: Annotations, table: np.ndarray, options: LoadOptions, source: str
) -> tuple[np.ndarray, str] | Recording | None:
    """The matrices come with a note. None leaves the rows as single-channel signals."""
    lengths = [v.long_axes[0] for v in beside.others if len(v.long_axes) == 1]
    try:
        matrices = None if options.cuts else _matrices(beside, table, lengths, options, source)
    except DataError:  # doubts about the triangle do not matter in what is plainly a recording
        recording = _recording(beside, table, options, source)
        if recording is None or not (recording.sfreq or recording.length > 2000):
            raise
        return recording
    return matrices or _recording(beside, table, options, source)
