"""What an array with two axes is: one sample, a recording, or a table of vectorised matrices."""

import numpy as np

from torchriem.data._arrays._columns import INDEX, Columns, taken
from torchriem.data._arrays._roles import Annotations
from torchriem.data._arrays._table_recording import table_recording
from torchriem.data._arrays._vectorised import matrices_of
from torchriem.data._labels._names import is_id_name, repetition_among, role_of
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._variables import Variable, outer_columns
from torchriem.data._recordings._cutting import Recording
from torchriem.data._samples._channels import plain_name
from torchriem.data._samples._frames import is_time_first


def text_sample(
    data: Variable, options: LoadOptions
) -> tuple[np.ndarray, list[str] | None, Columns]:
    """A text table as one sample, with its channels' names."""
    table, header, columns = data.read(), data.columns, Columns()
    is_matrix = table.shape[0] == table.shape[1] and options.kind != "signals"
    is_long = header is not None and len(table) > table.shape[1]
    if options.kind is None and not (is_matrix or is_long):
        raise DataError(
            f"{data.path} has {len(table)} rows of {table.shape[1]} numbers, not a square matrix. "
            f"If it holds signals, say so with {hint('kind')}, or cut them with {hint('segment')}"
        )
    by_time = options.channels_last or is_time_first(header, len(table), data.names_rows)
    places, names = list(range(table.shape[1])), (header if is_matrix else None) or data.row_names
    if by_time and not is_matrix and 1 not in table.shape:
        columns = Columns.of(table, header, {}, options.with_values({"y": None, "groups": None}))
        places, names = columns.signals, header and [header[k] for k in columns.signals]
    table = taken(table, places)
    if not options.channels:
        data.require_values(table, places, data.lines)
    return table.T if columns.signals and not options.channels_last else table, names, columns


def _is_feature(name: str, beside: Annotations) -> bool:
    is_count = INDEX.fullmatch(plain_name(name)) or repetition_among([name]) is not None
    return not (is_count or role_of(name) or is_id_name(name) or name.lower() in beside.spoken_for)


def _matrices(
    beside: Annotations, table: np.ndarray, options: LoadOptions, source: str
) -> tuple[np.ndarray, str] | None:
    """Matrices, if the table's rows or columns are their triangles. Columns that a header gives
    another role, such as the subject, join the variables beside it.
    """
    header = beside.data.columns or []
    named = [k for k in outer_columns(len(header)) if not _is_feature(header[k], beside)]
    counts = [v.long_axes[0] for v in beside.others if len(v.long_axes) == 1]
    is_last = len(table) not in counts and table.shape[1] in counts
    is_last = not header and (options.sample_axis == "last" if options.sample_axis else is_last)
    vectors = taken(table, places := np.delete(np.arange(table.shape[1]), named).tolist())
    if found := matrices_of(
        vectors.T if is_last else vectors, options, source, beside.data.is_text
    ):
        beside.others += [
            Variable.of(beside.path, header[k], table[:, k]) for k in named if header[k]
        ]
        beside.data.require_values(vectors, places, None if options.channels else beside.data.lines)
    return found


def as_matrices_or_recording(
    beside: Annotations, table: np.ndarray, options: LoadOptions, source: str
) -> tuple[np.ndarray, str] | Recording | None:
    """The matrices come with a note. None leaves the rows as single-channel signals."""
    try:
        matrices = None if options.cuts else _matrices(beside, table, options, source)
    except DataError:  # doubts about the triangle do not matter in what is plainly a recording
        recording = table_recording(beside, table, options, source)
        if recording is None or not (recording.sfreq or recording.length > 2000):
            raise
        return recording
    return matrices or table_recording(beside, table, options, source)
