"""Samples from a set of variables: the data, and what lies beside it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchriem.data._arrays._roles import Annotations
from torchriem.data._arrays._two_axes import as_matrices_or_recording, text_sample
from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import ROLES, names_in
from torchriem.data._labels._values import in_role
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._variables import Variable
from torchriem.data._recordings._cutting import Recording, stated_rate
from torchriem.data._samples._channels import dataset_with_channels
from torchriem.data._samples._layout import check_header, samples_first
from torchriem.data._samples._trials import is_ragged
from torchriem.data._summary import listed

_LABEL_KEYS = ("y", "label", "labels")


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
    beside, notes, is_for_a_model = (
        Annotations(path, variables, options),
        list[str](),
        "y" not in roles,
    )
    data, is_text = beside.data, beside.data.is_text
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
    if array.ndim == 2 and (
        options.kind == "vectors" or not is_sample or (is_lone_text and options.cuts)
    ):
        reading = as_matrices_or_recording(beside, array, options, source)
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
