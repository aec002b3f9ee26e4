"""HDF5 files, through h5py."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._errors import import_extra
from torchriem.data._readers._variables import (
    CHANNEL_NAMES,
    CLASS_NAMES,
    RATE_NAMES,
    Variable,
    reading,
)

_MAX_NESTING = 4


def opened(path: Path, what: str = "An HDF5 file") -> Any:
    return import_extra("h5py", "hdf5", what).File(path, "r")


def is_own_dataset(node: Any) -> bool:
    """External and virtual storage would read other files."""
    return hasattr(node, "dtype") and not (node.external or node.is_virtual)


def datasets(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """With dots between the names of their groups. Links are not followed."""
    for key in group:
        if key.startswith("#") or type(group.get(key, getlink=True)).__name__ != "HardLink":
            continue
        if is_own_dataset(node := group[key]):
            yield prefix + key, node
        elif not hasattr(node, "dtype") and prefix.count(".") < _MAX_NESTING:
            yield from datasets(node, f"{prefix}{key}.")


def reader_of(
    path: Path, node: Any, convert: Callable[[Any], np.ndarray]
) -> Callable[[], np.ndarray]:
    address = node.name

    def read() -> np.ndarray:
        with opened(path) as file:
            return convert(file[address])

    return read


def _plain(values: Any) -> np.ndarray:
    array = np.asarray(values[()] if hasattr(values, "file") else values)
    if array.dtype.kind not in "OS":
        return array
    texts = [v.decode() if isinstance(v, bytes) else v for v in array.ravel().tolist()]
    return np.array(texts, str).reshape(array.shape)


def hdf5_variables(path: Path) -> list[Variable]:
    """The arrays, and the attributes of the file and of each, such as a sampling rate."""
    with reading(path, "HDF5"), opened(path) as file:
        nodes, variables = dict(datasets(file)), []
        for name, node in nodes.items():
            size, is_numeric = node.dtype.itemsize, node.dtype.kind in "iufc"
            variables.append(
                Variable(
                    path, name, node.shape or (), size, is_numeric, reader_of(path, node, _plain)
                )
            )
        holders = {"": file} | {f"{name}.": node for name, node in nodes.items()}
        holders |= {
            name.rpartition(".")[0] + ".": n.parent for name, n in nodes.items() if "." in name
        }
        for prefix, holder in holders.items():
            for key, value in holder.attrs.items():
                if np.ndim(value) < 2 and key.lower() in (
                    *RATE_NAMES,
                    *CHANNEL_NAMES,
                    *CLASS_NAMES,
                ):
                    variables.append(Variable.of(path, prefix + key, _plain(value)))
        return variables
