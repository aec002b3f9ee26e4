"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from torchriem.data import _limits
from torchriem.data._limits import DataError
from torchriem.data._readers._variables import Variable, reading


def _from_header(path: Path, stream: IO[bytes], size: int, member: str | None = None) -> Variable:
    name = path.stem if member is None else member.removesuffix(".npy")
    version = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    needed, held = math.prod(shape) * dtype.itemsize, size - stream.tell()
    mapped = member is None and dtype.isnative and needed >= _limits.MAPPED_FROM_BYTES

    def read() -> np.ndarray:
        if dtype.hasobject:
            raise DataError(
                f"{path}: {name} holds pickled Python objects, which are never loaded; "
                "save it as numbers or as text, such as array.astype(str)"
            )
        if held < needed:
            raise DataError(f"{path} is truncated: {name} needs {needed} bytes and has {held}")
        if member is None:
            try:
                return np.load(path, mmap_mode="c" if mapped else None, allow_pickle=False)
            except OSError:  # a writable mapping is charged in full against the memory
                return np.load(path, mmap_mode="r", allow_pickle=False)
        with zipfile.ZipFile(path) as archive, archive.open(member) as source:
            return npy.read_array(source, allow_pickle=False)

    limit = _limits.MAX_MAPPED_BYTES if mapped else _limits.MAX_ARRAY_BYTES
    itemsize = dtype.itemsize * (held >= needed or needed > limit)  # else `read` says why not
    return Variable(path, name, shape, dtype.kind in "iufcO", read, itemsize, limit)


def npy_variables(path: Path) -> list[Variable]:
    with reading(path, ".npy"), path.open("rb") as stream:
        return [_from_header(path, stream, path.stat().st_size)]


def npz_variables(path: Path) -> list[Variable]:
    variables = []
    with reading(path, ".npz"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy") and not Path(member.filename).name.startswith("."):
                with archive.open(member) as stream:
                    variables.append(_from_header(path, stream, member.file_size, member.filename))
    return variables
