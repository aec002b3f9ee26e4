"""Every format that `load` reads, by the ending of its name."""

from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._hdf5 import hdf5_variables
from torchriem.data._readers._matlab import as_fieldtrip, matlab_variables
from torchriem.data._readers._mne import read_mne_file
from torchriem.data._readers._numpy import npy_variables, npz_variables
from torchriem.data._readers._text_matrices import TEXT_ENDINGS, text_variables
from torchriem.data._readers._variables import Variable
from torchriem.data._recordings._cutting import Recording

Kind = Literal["arrays", "table", "recording"]
Contents = list[Variable] | Recording | Dataset


class Reader(NamedTuple):
    kind: Kind
    endings: tuple[str, ...]
    read: Callable[[Path, LoadOptions], Contents]


READERS = (
    Reader("arrays", (".npz",), lambda path, _: npz_variables(path)),
    Reader("arrays", (".npy",), lambda path, _: npy_variables(path)),
    Reader("arrays", (".mat",), lambda path, _: as_fieldtrip(matlab_variables(path))),
    Reader("arrays", (".h5", ".hdf5", ".hdf"), lambda path, _: hdf5_variables(path)),
    Reader("table", TEXT_ENDINGS, text_variables),
    Reader(
        "recording", (".edf", ".bdf", ".gdf", ".fif", ".fif.gz", ".vhdr", ".set"), read_mne_file
    ),
)


def _reader_of(path: Path) -> Reader | None:
    return next((each for each in READERS if path.name.lower().endswith(each.endings)), None)


def kind_of(path: Path) -> Kind | None:
    reader = _reader_of(path)
    return reader.kind if reader else None


def contents_of(path: Path, options: LoadOptions) -> Contents:
    if not path.stat().st_size:
        raise DataError(f"{path} is empty")
    if (reader := _reader_of(path)) is None:
        remedy = "; for BrainVision, name the .vhdr" * (path.suffix.lower() in (".eeg", ".vmrk"))
        raise DataError(
            f"{path}: data must be .npz, .npy, .mat or .csv, .h5, an EEG file (.edf, .bdf, .gdf, "
            f".fif, .vhdr, .set), or a folder of such files{remedy}"
        )
    return reader.read(path, options)


def variables_of(path: Path, options: LoadOptions) -> list[Variable]:
    """Of a file of arrays, or of a table."""
    contents = contents_of(path, options)
    assert isinstance(contents, list)
    return contents
