"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import functools
import math
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchriem._errors import import_extra
from torchriem.data._limits import DataError, check_bytes
from torchriem.data._variables import Variable, reading

_ITEM_SIZES = {"single": 4, "char": 4, "logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
_MAX_NESTING = 4


def _from_cells(cells: list[np.ndarray]) -> np.ndarray | None:
    """A cell array of labels as a vector, or one of equal matrices as a MATLAB stack."""
    if not cells or len({(cell.shape, cell.dtype.kind == "U") for cell in cells}) > 1:
        return None
    if cells[0].dtype.hasobject:
        return None
    return np.stack([cell.squeeze() for cell in cells], -1)


def _unpacked(path: Path, name: str, value: np.ndarray) -> Iterator[Variable]:
    if value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _unpacked(path, f"{name}.{field}", np.asarray(value[field].item()))
        return
    array = (
        _from_cells([np.asarray(c) for c in value.ravel("F")]) if value.dtype.hasobject else value
    )
    if array is not None:
        yield Variable.of(path, name, array)


def _require_whole(path: Path, header: bytes) -> None:
    """SciPy would list what is left of a truncated file without a word."""
    order, size, place = "<" if header[126:128] == b"IM" else ">", path.stat().st_size, 128
    with path.open("rb") as stream:
        while place + 8 <= size:
            stream.seek(place + 4)
            place += 8 + struct.unpack(order + "I", stream.read(4))[0]
    if place != size:
        raise DataError(f"{path} is truncated: it ends inside a variable")


def _classic_variables(path: Path) -> Iterator[Variable]:
    def read(name: str) -> np.ndarray:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    for name, shape, kind in scipy.io.whosmat(path):
        if kind in ("struct", "cell"):
            check_bytes(f"{path}: {name}", 128 * math.prod(shape))
            yield from _unpacked(path, name, read(name))
        elif kind not in ("sparse", "object", "function", "opaque", "unknown"):
            size, reader = _ITEM_SIZES.get(kind, 8), functools.partial(read, name)
            yield Variable(path, name, shape, size, kind != "char", reader)


def _matlab_class(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()


def _hdf5_array(node: Any) -> np.ndarray:
    array = np.asarray(node[()]).T  # HDF5 holds MATLAB's axes in reverse
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    if _matlab_class(node) == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
    return array


def _hdf5_variables(path: Path) -> Iterator[Variable]:
    h5py = import_extra("h5py", "hdf5", "A MATLAB v7.3 file")

    def read(address: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return _hdf5_array(file[address])

    def walk(group: Any, prefix: str) -> Iterator[Variable]:
        for key in group:
            # Links and external storage would read other files.
            if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
                continue
            node, name = group[key], prefix + key
            if isinstance(node, h5py.Group):
                yield from walk(node, name + ".") if name.count(".") < _MAX_NESTING else ()
            elif node.external or node.is_virtual or node.attrs.get("MATLAB_empty"):
                continue
            elif _matlab_class(node) == "cell":
                check_bytes(f"{path}: {name}", 128 * node.size)
                cells = [node.file[reference] for reference in node[()].ravel()]
                if all(isinstance(cell, h5py.Dataset) and not cell.external for cell in cells):
                    check_bytes(f"{path}: {name}", sum(cell.nbytes for cell in cells))
                    array = _from_cells([_hdf5_array(cell) for cell in cells])
                    yield from [] if array is None else [Variable.of(path, name, array)]
            elif not node.attrs.get("MATLAB_object_decode"):
                is_text = _matlab_class(node) == "char"
                shape = node.shape[::-1][: 1 if is_text else None]
                size = 4 * node.shape[0] if is_text else node.dtype.itemsize
                yield Variable(
                    path, name, shape, size, not is_text, functools.partial(read, node.name)
                )

    with h5py.File(path, "r") as file:
        yield from walk(file, "")


def matlab_variables(path: Path) -> list[Variable]:
    with reading(path, "MATLAB"), path.open("rb") as stream:
        header = stream.read(520)
        if b"\x89HDF" in (header[:4], header[512:516]) or header.startswith(b"MATLAB 7.3"):
            return list(_hdf5_variables(path))
        if header[126:128] in (b"IM", b"MI"):
            _require_whole(path, header)
        return list(_classic_variables(path))
