"""HDF5 files, through h5py."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._limits import OBJECT_BYTES, DataError, check_unpacked
from torchriem.data._readers._variables import ATTRIBUTE_NAMES, Variable, reading

_MAX_NESTING = 4


def opened(path: Path, what: str = "An HDF5 file") -> Any:
    return import_extra("h5py", "hdf5", what).File(path, "r")


def is_own_dataset(node: Any) -> bool:
    """External and virtual storage would read other files."""
    return hasattr(node, "dtype") and not (node.external or node.is_virtual)


def datasets(file: Any) -> list[tuple[str, Any]]:
    """With dots between the names of their groups. Each group is entered once, and by no link."""
    found, groups, seen = [], [("", file["/"])], {file["/"]}
    for prefix, group in groups:
        for key in group:
            if key.startswith("#") or type(group.get(key, getlink=True)).__name__ != "HardLink":
                continue
            if is_own_dataset(node := group[key]):
                found.append((prefix + key, node))
            elif hasattr(node, "keys") and node not in seen and prefix.count(".") < _MAX_NESTING:
                seen.add(node)
                groups.append((f"{prefix}{key}.", node))
    return found


def values_of(path: Path, node: Any) -> Any:
    what, layout = f"{path}: {node.name[1:]}", node.id.get_create_plist()
    # A chunk is unpacked whole, however little of it the array takes.
    size = math.prod(node.chunks or ()) * node.dtype.itemsize
    check_unpacked(f"{what}, in one chunk,", size, path)
    for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not import_extra("h5py", "hdf5", what).h5z.filter_avail(code):
            raise DataError(
                f"{what} is compressed with {name.decode() or code}, which h5py cannot unpack; "
                "save it with gzip"
            )
    return node[()]


def reader_of(
    path: Path, node: Any, convert: Callable[..., np.ndarray]
) -> Callable[[], np.ndarray]:
    address = node.name

    def read() -> np.ndarray:
        with opened(path) as file:
            return convert(path, file[address])

    return read


def _plain(path: Path, values: Any) -> np.ndarray:
    array = np.asarray(values_of(path, values) if hasattr(values, "file") else values)
    if array.dtype.kind not in "OS":
        return array
    if any(isinstance(value, np.ndarray) for value in array.flat):
        raise DataError(f"{path}: {values.name[1:]} has rows of unequal length; save one array")
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in array.flat]
    return np.array(texts, str).reshape(array.shape)


def hdf5_variables(path: Path) -> list[Variable]:
    """The arrays, and the attributes of the file and of each, such as a sampling rate."""
    with reading(path, "HDF5"), opened(path) as file:
        variables, holders = [], {"": file}
        for name, node in datasets(file):
            is_numeric, read = node.dtype.kind in "iufc", reader_of(path, node, _plain)
            size = node.dtype.itemsize + (0 if is_numeric else OBJECT_BYTES)
            variables.append(Variable(path, name, node.shape or (), is_numeric, read, size))
            holders |= {f"{name}.": node, "".join(name.rpartition(".")[:2]): node.parent}
        for prefix, holder in holders.items():
            for key in holder.attrs:
                if key.lower() in ATTRIBUTE_NAMES and np.ndim(value := holder.attrs[key]) < 2:
                    variables.append(Variable.of(path, prefix + key, _plain(path, value)))
        return variables
