"""Every format that `load` reads, by the ending of its name."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers import _mne
from torchriem.data._readers._hdf5 import hdf5_variables
from torchriem.data._readers._matlab import as_fieldtrip, matlab_variables
from torchriem.data._readers._numpy import npy_variables, npz_variables
from torchriem.data._readers._text_matrices import TEXT_ENDINGS, text_variables
from torchriem.data._readers._variables import Variable
from torchriem.data._readers._xdf import read_xdf
from torchriem.data._recordings._cutting import Recording

Kind = Literal["arrays", "table", "recording"]
Contents = list[Variable] | Recording | Dataset


class Reader(NamedTuple):
    kind: Kind
    endings: tuple[str, ...]
    read: Callable[[Path, LoadOptions], Contents]
    is_it: Callable[[Path], bool] = lambda path: not path.is_dir()  # an ending may have two uses


def _io(function: str, **settings: object) -> Callable[[Path, LoadOptions], Contents]:
    return partial(_mne.read_with, lambda mne, p, _: getattr(mne.io, function)(p, **settings))


def _starts(pattern: bytes) -> Callable[[Path], bool]:
    return lambda p: p.is_file() and bool(re.match(pattern, bytes(np.fromfile(p, "B", 16))))


def _beside(suffix: str) -> Callable[[Path], bool]:
    return lambda path: path.with_suffix(suffix).exists()


READERS = (
    Reader("recording", (".edf", ".bdf"), partial(_mne.read_with, _mne.open_edf)),
    Reader("recording", (".fif", ".fif.gz"), partial(_mne.read_with, _mne.open_fif)),
    Reader("recording", (".set",), partial(_mne.read_with, _mne.open_eeglab)),
    Reader("recording", (".xdf", ".xdfz", ".xdf.gz"), read_xdf),
    Reader("recording", (".vhdr", ".ahdr"), partial(_mne.read_with, _mne.open_brainvision)),
    Reader("recording", (".gdf", ".cdt", ".lay", ".nedf", ".nxe", ".ns3"), _io("read_raw")),
    Reader("recording", (".snirf", ".sqd", ".con"), _io("read_raw")),
    Reader("recording", (".ds", ".mff", ".mefd"), _io("read_raw"), Path.is_dir),
    Reader("recording", (".cnt",), _io("read_raw_ant"), _starts(b"RIFF|RF64")),
    Reader("recording", (".cnt",), _io("read_raw_cnt")),
    Reader("recording", (".eeg",), _io("read_raw_nihon"), _starts(b"EEG-|QI-403|DAE-")),
    Reader("recording", (".dat",), _io("read_raw_bci2k", preload=True), _starts(b"BCI2|HeaderL")),
    Reader("recording", (".dat",), _io("read_raw_curry"), _beside(".dap")),
    Reader("recording", (".data",), _io("read_raw_nicolet", ch_type="eeg"), _beside(".head")),
    Reader("recording", (".raw",), _io("read_raw_egi"), _starts(b"\0\0\0[\2\4\6]")),
    Reader("recording", ("_meg.bin",), _io("read_raw_fil")),
    Reader("recording", (".bin",), _io("read_raw_artemis123"), _beside(".txt")),
    Reader("recording", (".hdr",), _io("read_raw_nirx"), _beside(".wl1")),
    Reader("recording", (".txt",), _io("read_raw_boxy"), _starts(b"BOXY")),
    Reader("recording", (".asc",), _io("read_raw_eyelink"), _starts(rb"\*\* ")),
    Reader("arrays", (".npz",), lambda path, _: npz_variables(path)),
    Reader("arrays", (".npy",), lambda path, _: npy_variables(path)),
    Reader("arrays", (".mat",), lambda path, _: as_fieldtrip(matlab_variables(path))),
    Reader("arrays", (".h5", ".hdf5", ".hdf"), lambda path, _: hdf5_variables(path)),
    Reader("table", TEXT_ENDINGS, text_variables),
)


def _reader_of(path: Path) -> Reader | None:
    name = path.name.lower()
    return next((r for r in READERS if name.endswith(r.endings) and r.is_it(path)), None)


def kind_of(path: Path) -> Kind | None:
    reader = _reader_of(path)
    return reader.kind if reader else None


def contents_of(path: Path, options: LoadOptions) -> Contents:
    if path.is_file() and not path.stat().st_size:
        raise DataError(f"{path} is empty")
    if (reader := _reader_of(path)) is None:
        remedy = "; for BrainVision, name the .vhdr" * (path.suffix.lower() in (".eeg", ".vmrk"))
        raise DataError(
            f"{path}: data must be .npz, .npy, .mat or .csv, .h5, an EEG file (.edf, .bdf, .gdf, "
            f".fif, .vhdr, .set, .xdf or another that MNE reads), or a folder of such files{remedy}"
        )
    return reader.read(path, options)


def variables_of(path: Path, options: LoadOptions) -> list[Variable]:
    """Of a file of arrays, or of a table."""
    contents = contents_of(path, options)
    assert isinstance(contents, list)
    return contents
