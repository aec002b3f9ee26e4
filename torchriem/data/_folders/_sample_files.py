"""Folders with one sample a file."""

from pathlib import Path

import numpy as np

from torchriem.data._arrays._columns import Columns
from torchriem.data._arrays._roles import Annotations
from torchriem.data._arrays._variable_sets import text_sample
from torchriem.data._arrays._vectorised import matrices_of
from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import is_label_name
from torchriem.data._labels._side_files import as_owner, owner_of, role_of_file
from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions
from torchriem.data._readers._table import kind_of, variables_of
from torchriem.data._samples._channels import dataset_with_channels
from torchriem.data._samples._joining import joined
from torchriem.data._single_file import parts_of

_MOST_SIGNAL_BYTES = 2 << 30


def _is_bank(axes: tuple[int, ...], options: LoadOptions) -> bool:
    return len(axes) == 3 and axes[1] == axes[2] and options.kind != "signals"


def holds_one_sample(path: Path, options: LoadOptions) -> bool:
    """Or else a subject's many. A stack of matrices with no labels is one sample's filter bank."""
    if kind_of(path) == "recording" or (kind_of(path) == "table" and options.segment):
        return False
    if parts_of(variables := variables_of(path, options)):
        return False
    beside = Annotations(path, variables, options)
    axes, is_signal = beside.data.long_axes, options.kind == "signals" and not options.cuts
    if len(axes) < 2 or (len(axes) == 2 and (axes[0] == axes[1] or is_signal)):
        return True
    counts, names = [(n,) for n in axes], as_owner(path)
    is_labelled = any(is_label_name(v.key) and v.long_axes[:1] in counts for v in beside.others)
    for file in (file for file in path.parent.iterdir() if role_of_file(file) == "y"):
        is_general = owner_of(file) == (path.parent, None, "") and kind_of(file) == "arrays"
        is_labelled |= is_general or owner_of(file) in names
    return not is_labelled and (_is_bank(axes, options) or (len(axes) == 2 and not options.cuts))


def _read_sample(path: Path, options: LoadOptions) -> tuple[np.ndarray, list[str] | None, Columns]:
    beside = Annotations(path, variables_of(path, options), options)
    data, axes = beside.data, beside.data.long_axes
    if (len(axes) > 2 and not _is_bank(axes, options)) or 0 in data.shape:
        raise DataError(f"{path} holds {data}, but each file of a folder must hold one sample")
    check_matrix_size(path, min(axes[-2:]) if len(axes) > 1 else 1)
    if len(axes) == 2 and data.is_text:
        sample, names, columns = text_sample(data, options)
    else:
        sample, names, columns = data.read().reshape(axes or (1, 1)), beside.channels(), Columns()
    columns.sfreq = beside.sampling_rate() or columns.sfreq
    return sample, names, columns


def read_samples(
    root: Path, files: list[Path], options: LoadOptions, is_for_a_model: bool
) -> Dataset:
    """Signals may differ in length, so each file is converted as it is read."""
    first, parts, size = _read_sample(root / files[0], options)[0], dict[str, Dataset](), 0
    if first.ndim == 1 and first.dtype.kind != "c" and options.kind != "signals":
        vectors = [_read_sample(root / file, options)[0] for file in files]
        are_alike = len({vector.shape for vector in vectors}) == 1
        if are_alike and (found := matrices_of(np.stack(vectors), options, root)):
            dataset = dataset_with_channels(found[0], None, options, root)
            dataset.notes.append(found[1].replace("row", "file", 1))
            return dataset
    is_square = first.ndim > 1 and first.shape[-1] == first.shape[-2]
    values: dict[str, object] = {
        "kind": options.kind or ("covariances" if is_square else "signals")
    }
    for index, file in enumerate(files):
        sample, names, columns = _read_sample(root / file, options)
        own = options.with_values(values | {"sfreq": options.sfreq or columns.sfreq})
        values["channels_last"] = options.channels_last  # the first file settles the axes
        try:
            one = dataset_with_channels(sample[None], names, own, root / file, is_for_a_model)
        except DataError as error:
            raise DataError(str(error).replace(": sample 0 ", f" (sample {index}) ")) from None
        check_bytes(root, len(files) * one.X.nbytes)
        one.sfreq, one.notes, size = own.sfreq, one.notes + columns.notes(), size + sample.nbytes
        one.signals = one.signals if size < _MOST_SIGNAL_BYTES else None
        parts[file.as_posix()] = one
    return joined(parts, options, root)
