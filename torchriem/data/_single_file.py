"""One file: many samples, one sample, or a recording to cut."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchriem.data._array_files import Annotations, data_variable, variables_of
from torchriem.data._channels import MARKER_NAME, dataset_with_channels, plain_name
from torchriem.data._continuous import Columns, table_recording
from torchriem.data._dataset import Dataset
from torchriem.data._joining import joined
from torchriem.data._labels import SPLITS, from_text, in_role, names_in, role_of
from torchriem.data._layout import check_header, samples_first
from torchriem.data._limits import DataError
from torchriem.data._mne_files import is_mne_file, read_mne_file
from torchriem.data._options import LoadOptions, hint
from torchriem.data._recordings import Recording, cut, stated_rate
from torchriem.data._summary import listed
from torchriem.data._text import TEXT_SUFFIXES
from torchriem.data._trials import is_ragged
from torchriem.data._variables import Variable
from torchriem.data._vectorised import matrices_of

ROLES = ("y", "groups")
# As in X_train, train.x, Xtrain, dataTest and trainLabels.
_PART = re.compile(
    r"(?:^|[._ ]|(?<=^[xy])|(?-i:(?<=[a-z])(?=[TV])))(training|train|test|validation|valid|val)"
    r"(?:$|[._ ]|(?=[xy]$)|(?=(?-i:[A-Z])))",
    re.I,
)


def _in_file(
    beside: Annotations, role: str, options: LoadOptions, notes: list[str]
) -> list[Variable]:
    wanted = getattr(options, role)
    # With a table of labels, the options y and groups name its columns.
    if (options.labels and wanted) if role in ROLES else not beside.holds(wanted):
        return []
    names = names_in(wanted, options) if role == "y" else [wanted]
    return [variable for name in names if (variable := beside.find(role, name, notes))]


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
    names, is_text = beside.channels(), beside.path.suffix.lower() in TEXT_SUFFIXES
    is_wide = table.shape[0] < table.shape[1] and not beside.data.columns
    table, names = (table.T, beside.data.row_names or names) if is_wide else (table, names)
    names = names if names and len(names) == table.shape[1] else None
    vectors, events = beside.along(len(table)), beside.listed_events(len(table))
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


def _vectors(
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


def _read_variables(
    path: Path, variables: list[Variable], options: LoadOptions, roles: Sequence[str]
) -> Dataset | Recording:
    data, is_text = data_variable(path, variables, options), path.suffix.lower() in TEXT_SUFFIXES
    source = str(path) if len(variables) == 1 or is_text else f"{path}: {data.name}"
    shape = data.long_axes if len(data.shape) > 3 else data.shape
    if data.is_cell and shape[2:] == (1,) and options.cuts:
        shape = shape[:2]
    check_header(shape, source)
    beside, notes = Annotations(path, variables, data, options), list[str]()
    array, names, is_for_a_model = data.read(), beside.channels(), "y" not in roles
    array = array if is_ragged(array) else array.reshape(shape)
    is_square = array.ndim == 2 and shape[0] == shape[1]
    samples = array if is_ragged(array) else None
    is_lone_text = is_text and not data.columns and len(variables) == 1 and len(array) < 5
    if (
        array.ndim == 2
        and not is_lone_text
        and not (is_square and (is_text or np.allclose(array, array.conj().T)))
    ):
        lengths = [v.long_axes[0] for v in beside.others if len(v.long_axes) == 1]
        try:
            vectors = None if options.cuts else _vectors(beside, array, lengths, options, source)
        except DataError:
            if not (recording := _recording(beside, array, options, source)) or not (
                recording.sfreq or len(array) > 2000
            ):
                raise
            return recording
        if vectors is not None:
            samples, notes, is_text = vectors[0], [vectors[1]], False
            names = None if data.columns else names
        elif recording := _recording(beside, array, options, source):
            return recording
    if options.cuts and not is_for_a_model:
        raise DataError(
            f"{source} is already cut into samples {shape}; events, tmin, tmax and segment are for "
            "a continuous recording"
        )
    notes += [f"{path}: skipped {listed(v.name for v in variables if not v.itemsize)}"] * any(
        not v.itemsize and "." not in v.name for v in variables
    )
    has_others = bool(beside.others) and not is_text
    chosen = {role: _in_file(beside, role, options, notes) for role in roles if has_others}
    found = {
        (role, v.name): in_role(role, _values(v), f"{path}: {v.name}", options)
        for role, own in chosen.items()
        for v in own
    }
    sfreq = stated_rate(path, beside.sampling_rate(), options, notes)
    if is_text:
        sample, names, columns = text_sample(data, options)
        samples, notes, sfreq = sample[None], columns.notes(), sfreq or columns.sfreq
    elif samples is None:
        counts = next(iter(found.values())).shape if found else ()
        order = (
            options.with_values({"sample_axis": "last"})
            if data.is_cell and array.ndim == 3
            else options
        )
        samples = samples_first(array, counts, path.suffix.lower() == ".mat", order, source)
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
    beside.name_classes(dataset, [name for _, name in found])
    return dataset


def _values(variable: Variable) -> np.ndarray:
    is_text = variable.path.suffix.lower() in TEXT_SUFFIXES and not variable.is_numeric
    return from_text(variable.read().tolist()) if is_text else variable.read()


def _parts(variables: list[Variable]) -> dict[str, list[Variable]]:
    """For X_train and X_test, each part's variables as if it were alone in the file."""
    parts, shared = dict[str, list[Variable]](), list[Variable]()
    for variable in variables:
        if match := _PART.search(variable.name):
            rest = (variable.name[: match.start()] + "_" + variable.name[match.end() :]).strip("_")
            own = dataclasses.replace(variable, name=f"{variable.name}.{rest or 'x'}")
            parts.setdefault(SPLITS[match[1].lower()], []).append(own)
        else:
            shared.append(variable)
    parts = {name: own for name, own in parts.items() if any(len(v.long_axes) > 1 for v in own)}
    has_whole = any(len(v.long_axes) > 2 for v in shared)
    if len(parts) < 2 or "train" not in parts or has_whole:
        return {}
    return {name: parts[name] + shared for name in ("train", "val", "test") if name in parts}


def has_parts(variables: list[Variable]) -> bool:
    return bool(_parts(variables))


def read_file(
    path: Path, options: LoadOptions, roles: Sequence[str], is_whole: bool = False
) -> Dataset:
    """`is_whole` is that of `cut`."""
    variables = [] if is_mne_file(path) else variables_of(path, options)
    if options.x is None and (parts := _parts(variables)):
        return _with_split(path, parts, options, roles)
    result = (
        _read_variables(path, variables, options, roles)
        if variables or not is_mne_file(path)
        else read_mne_file(path, options)
    )
    return (
        cut(result, options, "y" not in roles, is_whole)
        if isinstance(result, Recording)
        else result
    )


def _with_split(
    path: Path, parts: dict[str, list[Variable]], options: LoadOptions, roles: Sequence[str]
) -> Dataset:
    read = {name: _read_variables(path, own, options, roles) for name, own in parts.items()}
    sets = {
        k: cut(v, options, "y" not in roles, False) if isinstance(v, Recording) else v
        for k, v in read.items()
    }
    unlabelled = [
        name for name, own in sets.items() if own.y is None and sets["train"].y is not None
    ]
    sets = {name: own for name, own in sets.items() if name not in unlabelled}
    dataset = joined(sets, options, path)
    dataset.notes += [f"left out the {name} part, which has no labels" for name in unlabelled]
    dataset.split = (
        np.repeat(list(sets), [len(own) for own in sets.values()]) if len(sets) > 1 else None
    )
    used = [v.name.rpartition(".")[0] for name in sets for v in parts[name] if _PART.search(v.name)]
    dataset._source = f"{path}: {listed(used)}"
    return dataset
