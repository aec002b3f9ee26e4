"""Samples from a set of variables: the data, and what lies beside it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchriem.data._arrays._columns import INDEX, Columns, taken
from torchriem.data._arrays._roles import Annotations
from torchriem.data._arrays._table_recording import table_recording
from torchriem.data._arrays._vectorised import matrices_of
from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import ROLES, is_id_name, names_in, repetition_among, role_of
from torchriem.data._labels._values import in_role
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._readers._variables import Variable, outer_columns
from torchriem.data._recordings._cutting import Recording, stated_rate
from torchriem.data._samples._channels import dataset_with_channels, plain_name
from torchriem.data._samples._frames import is_time_first
from torchriem.data._samples._layout import check_header, samples_first
from torchriem.data._samples._trials import is_ragged
from torchriem.data._summary import listed

_LABEL_KEYS = ("y", "label", "labels")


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
    data, header = beside.data, beside.data.columns or []
    named = [k for k in outer_columns(len(header)) if not _is_feature(header[k], beside)]
    counts = [v.long_axes[0] for v in beside.others if len(v.long_axes) == 1]
    is_last = len(table) not in counts and table.shape[1] in counts
    is_last = not header and (options.sample_axis == "last" if options.sample_axis else is_last)
    vectors = taken(table, places := np.delete(np.arange(table.shape[1]), named).tolist())
    if found := matrices_of(vectors.T if is_last else vectors, options, source, data.is_text):
        titled = [k for k in named if header[k]]
        beside.others += [Variable.of(data.path, header[k], table[:, k]) for k in titled]
        data.require_values(vectors, places, None if options.channels else data.lines)
    return found


def _as_matrices_or_recording(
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


def _in_file(
    beside: Annotations, role: str, options: LoadOptions, notes: list[str]
) -> list[Variable]:
    wanted = getattr(options, role)
    # With a table of labels, the options y and groups name its columns.
    if (options.labels and wanted) if role in ROLES else not beside.holds(wanted):
        return []
    names: Sequence[str | None] = names_in(role, options)
    return [own for name in names or [None] if (own := beside.find(role, name, notes))]


def read_variables(
    path: Path, variables: list[Variable], options: LoadOptions, roles: Sequence[str]
) -> Dataset | Recording:
    beside, notes = Annotations(path, variables, options), list[str]()
    data, is_text, is_for_a_model = beside.data, beside.data.is_text, "y" not in roles
    source = str(path) if len(variables) == 1 or is_text else f"{path}: {data.name}"
    shape = data.long_axes if len(data.shape) > 3 else data.shape
    if data.is_cell and shape[2:] == (1,) and options.cuts:
        shape = shape[:2]
    check_header(shape, source)
    array, names = data.read(), beside.channels()
    samples, array = (array, array) if is_ragged(array) else (None, array.reshape(shape))
    is_square = array.ndim == 2 and shape[0] == shape[1]
    is_lone_text = is_text and not data.columns and len(variables) == 1 and len(array) < 5
    is_sample = is_lone_text or (is_square and (is_text or np.allclose(array, array.conj().T)))
    is_table = options.kind == "vectors" or not is_sample or (is_lone_text and options.cuts)
    if array.ndim == 2 and is_table:
        reading = _as_matrices_or_recording(beside, array, options, source)
        if isinstance(reading, Recording):
            return reading
        if reading is not None:
            samples, notes, is_text = reading[0], [reading[1]], False
            names = None if data.columns else names
    if options.cuts and not is_for_a_model:
        raise DataError(
            f"{source} is already cut into samples {shape}; events, tmin, tmax and segment are for "
            "a continuous recording"
        )
    if any(not v.is_usable and "." not in v.name for v in variables):
        notes.append(f"{path}: skipped {listed(v.name for v in variables if not v.is_usable)}")
    has_others = bool(beside.others) and not is_text
    chosen = {role: _in_file(beside, role, options, notes) for role in roles if has_others}
    found = {
        (role, v.name): in_role(role, v.read(), f"{path}: {v.name}", options)
        for role, own in chosen.items()
        for v in own
    }
    sfreq = stated_rate(path, beside.sampling_rate(), options, notes)
    if is_text:
        sample, names, columns = text_sample(data, options)
        samples, notes, sfreq = sample[None], columns.notes(), sfreq or columns.sfreq
    elif samples is None:
        # A model reads no labels, but their number settles the axis as it did in training.
        unread = [v.long_axes for v in beside.others if is_for_a_model and v.key in _LABEL_KEYS]
        counts = next(iter([*(values.shape for values in found.values()), *unread]), ())
        order = {"sample_axis": "last"} if data.is_cell and array.ndim == 3 else {}
        samples = samples_first(array, counts, data.is_matlab, options.with_values(order), source)
    for (role, name), values in found.items():
        if len(samples) not in values.shape:
            raise DataError(f"{path}: {name} has {len(values)} values for {len(samples)} samples")
        found[role, name] = values if len(values) == len(samples) else values.T
    options = options.with_values({"sfreq": sfreq})
    dataset = dataset_with_channels(samples, names, options, source, is_for_a_model)
    dataset.sfreq, dataset.notes, dataset._source = sfreq, notes + dataset.notes, source
    for role, own in chosen.items():
        parts = [found[role, variable.name] for variable in own]
        setattr(dataset, role, np.column_stack(parts) if len(own) > 1 else next(iter(parts), None))
        dataset._source += f", {role} from {listed(v.name for v in own)}" * bool(own)
        if len(own) > 1 and all(part.ndim == 1 for part in parts):
            dataset.target_names = [variable.name for variable in own]
    beside.mark_samples(dataset, [name for _, name in found])
    return dataset
