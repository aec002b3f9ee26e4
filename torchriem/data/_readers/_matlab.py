"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import functools
import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from torchriem.data._limits import OBJECT_BYTES, DataError, check_unpacked
from torchriem.data._readers._hdf5 import datasets, is_own_dataset, opened, reader_of, values_of
from torchriem.data._readers._variables import Variable, reading
from torchriem.data._samples._trials import ragged_trials

_ITEM_SIZES = {"single": 4, "char": 4, "logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2}
_COMPRESSED = 15
_START_BYTES = 1 << 14  # which hold a variable's name and shape


def _from_cells(path: Path, name: str, cells: list[np.ndarray]) -> Variable:
    """A cell array of labels as a vector, and one of matrices as a stack or as ragged trials."""
    kinds = {(cell.ndim, cell.dtype.kind in "UO", cell.dtype.kind == "V") for cell in cells}
    if len(kinds) != 1 or cells[0].dtype.hasobject:
        return Variable.unusable(path, name, "a cell array of unlike or nested things")
    if len({cell.shape for cell in cells}) == 1:
        stack = Variable.of(path, name, np.stack([cell.squeeze() for cell in cells], -1))
        return replace(stack, is_cell=True)
    steady = [k for k in (0, 1) if cells[0].ndim == 2 and len({c.shape[k] for c in cells}) == 1]
    if not steady or cells[0].dtype.kind not in "iufc" or cells[0].shape[steady[0]] < 2:
        return Variable.unusable(path, name, "a cell array whose members differ in shape")
    trials = ragged_trials([cell.T if steady[0] else cell for cell in cells], path)
    return Variable(path, name, (*trials[0].shape, len(trials)), True, lambda: trials, is_cell=True)


def _unpacked(path: Path, name: str, value: np.ndarray) -> Iterator[Variable]:
    for field in value.dtype.names or ():
        member = np.asarray(value[field].item()) if value.size == 1 else value[field]
        yield from _unpacked(path, f"{name}.{field}", member)
    cells = [np.asarray(cell) for cell in value.ravel("F")] if value.dtype == object else []
    if cells and all(cell.dtype.names and cell.size == 1 for cell in cells):
        for number, cell in enumerate(cells, 1):
            yield from _unpacked(path, f"{name}{{{number}}}", cell)
    elif value.dtype == object:
        yield _from_cells(path, name, cells)
    elif not value.dtype.names:
        yield Variable.of(path, name, value)


def _listing(path: Path, header: bytes) -> Iterator[tuple[str, tuple[int, ...], str]]:
    """A variable at a time, since SciPy cannot list a file that holds an object, such as a string,
    and would list what is left of a truncated one without a word.
    """
    if header[126:128] not in (b"IM", b"MI"):
        yield from scipy.io.whosmat(path)
        return
    order, size, place = "<" if header[126:128] == b"IM" else ">", path.stat().st_size, 128
    with path.open("rb") as stream:
        while place + 8 <= size:
            stream.seek(place)
            start = stream.read(_START_BYTES)
            kind, length = struct.unpack(order + "II", start[:8])
            if (place := place + 8 + length) > size:
                break
            if kind == _COMPRESSED:  # only here does a struct or a cell array state its size
                tag = zlib.decompressobj().decompress(start[8:], 8)
                check_unpacked(f"{path}: a variable", struct.unpack(order + "II", tag)[1], path)
            try:
                yield from scipy.io.whosmat(io.BytesIO(header[:128] + start[: 8 + length]))[:1]
            except TypeError:
                yield "a MATLAB object", (), "opaque"
    if place != size:
        raise DataError(f"{path} is truncated: it ends inside a variable")


def _classic_variables(path: Path, header: bytes) -> Iterator[Variable]:
    def read(name: str) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # of the objects that it passes over
            return scipy.io.loadmat(path, variable_names=[name])[name]

    for name, shape, kind in list(_listing(path, header)):
        if kind in ("struct", "cell"):
            check_unpacked(f"{path}: {name}", OBJECT_BYTES * math.prod(shape), path)
            yield from _unpacked(path, name, read(name))
        elif kind in ("sparse", "object", "function", "opaque", "unknown"):
            yield Variable.unusable(path, name, f"of the MATLAB class {kind}")
        elif not name.startswith("__"):
            size, reader = _ITEM_SIZES.get(kind, 8), functools.partial(read, name)
            yield Variable(path, name, shape, kind != "char", reader, size)


def _matlab_class(node: Any) -> str:
    return np.asarray(node.attrs.get("MATLAB_class", "double")).astype(str).item()


def _hdf5_array(path: Path, node: Any) -> np.ndarray:
    array = np.asarray(values_of(path, node)).T  # HDF5 holds MATLAB's axes in reverse
    if array.dtype.names == ("real", "imag"):
        return array["real"] + 1j * array["imag"]
    if _matlab_class(node) == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in array])
    return array


def _hdf5_variables(path: Path) -> Iterator[Variable]:
    with opened(path, "A MATLAB v7.3 file") as file:
        for name, node in datasets(file):
            if node.attrs.get("MATLAB_empty"):
                continue
            if node.attrs.get("MATLAB_object_decode"):
                yield Variable.unusable(path, name, f"a MATLAB {_matlab_class(node)}")
            elif node.dtype == object:  # a cell array, or one field of an array of structs
                check_unpacked(f"{path}: {name}", OBJECT_BYTES * node.size, path)
                cells = [file[reference] for reference in values_of(path, node).ravel()]
                if all(map(is_own_dataset, cells)):
                    check_unpacked(f"{path}: {name}", sum(cell.nbytes for cell in cells), path)
                    yield _from_cells(path, name, [_hdf5_array(path, cell) for cell in cells])
            else:
                is_text = _matlab_class(node) == "char"
                shape = node.shape[::-1][: 1 if is_text else None]
                size = 4 * node.shape[0] if is_text else node.dtype.itemsize
                read = reader_of(path, node, _hdf5_array)
                yield Variable(path, name, shape, not is_text, read, size)


def matlab_variables(path: Path) -> list[Variable]:
    with reading(path, "MATLAB"), path.open("rb") as stream:
        header = stream.read(520)
        if header.startswith(b"# Created by Octave"):
            raise DataError(f"{path} is in Octave's own format; save it with -v7")
        is_hdf5 = b"\x89HDF" in (header[:4], header[512:516]) or header.startswith(b"MATLAB 7.3")
        variables = _hdf5_variables(path) if is_hdf5 else _classic_variables(path, header)
        return [replace(variable, is_matlab=True) for variable in variables]


_FIELDTRIP_DATA = ("trial", "trialinfo", "label", "fsample")


def as_fieldtrip(variables: list[Variable]) -> list[Variable]:
    """In FieldTrip's structs, `label` names the channels and `trialinfo` holds the conditions."""
    named = {variable.name: variable for variable in variables}
    for prefix in (v.name.removesuffix("trial") for v in list(variables) if v.key == "trial"):
        label, time, info = (named.get(prefix + key) for key in ("label", "time", "trialinfo"))
        if label is None or label.is_numeric or not (time or prefix + "fsample" in named):
            continue
        own = [named[prefix + key] for key in ("trial", "fsample") if prefix + key in named]
        own.append(replace(label, name=f"{prefix}label.channels"))
        if time and time.is_numeric and len(own) == 2:
            times = time.read()[:, 0] if time.is_cell else time.read().ravel()
            own.append(Variable.of(time.path, "fsample", np.round(1 / np.diff(times).mean(), 6)))
        for k, column in enumerate(columns := info.read().T if info else np.zeros((0, 0))):
            name = f"{prefix}trialinfo{k + 1 if len(columns) > 1 else ''}"
            own.append(Variable.of(label.path, name, column))
        inside = [v for v in variables if prefix or v.key in _FIELDTRIP_DATA or v is time]
        variables = own + [v for v in variables if not (v in inside and v.name.startswith(prefix))]
    return variables
