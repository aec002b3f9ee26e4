"""Which of a folder's files are recordings."""

import re
from pathlib import Path

from torchriem._errors import import_extra
from torchriem.data._readers._table import kind_of
from torchriem.data._readers._variables import reading

# What MNE and BIDS keep beside a recording, in the same formats.
_BY_PRODUCT = re.compile(
    r"[-_](eve|annot|ave|cov|fwd|inv|ica|proj|trans|src|bem|sol|fiducials)\.fif(\.gz)?$"
    r"|crosstalk_meg\.fif|_markers\.sqd"
)
_USUAL = re.compile(r"\.([ebg]df|fif|fif\.gz|vhdr|set)$", re.I)
_SPLIT = re.compile(r"(-\d+|_split-\d+_.*)\.fif")


def _next_part(path: Path) -> Path | None:
    fiff = import_extra("mne._fiff.open", "eeg", "A .fif file")
    with reading(path, ".fif"):
        file, tree, _ = fiff.fiff_open(path, verbose="ERROR")
        with file:
            return fiff._get_next_fname(file, path, tree)


def recordings_among(root: Path, files: list[Path]) -> list[Path]:
    """Each once: a folder such as a CTF's .ds is one, and so are the parts of a split FIF."""
    folders = {folder for file in files for folder in file.parents}
    # Such a folder may lie deeper than any file that was listed.
    folders |= {p.relative_to(root) for folder in folders for p in (root / folder).glob("[!.]*.*/")}
    found = {p for p in (*files, *folders) if kind_of(root / p) == "recording"}
    found = {p for p in found if found.isdisjoint(p.parents) and not _BY_PRODUCT.search(p.name)}
    if any(_SPLIT.search(path.name) for path in found):
        later = {_next_part(root / path) for path in found if ".fif" in path.suffixes}
        found = {path for path in found if root / path not in later}
    # A recorder's own file is left for the one that it was converted to, and gaze for the EEG.
    usual = {path for path in found if _USUAL.search(path.name)}
    stems = {p.parent / p.name[: m.start()] for p in usual for m in re.finditer("[-_. ]", p.name)}
    others = {p for p in found if p.with_suffix("") not in stems and p.suffix != ".asc"}
    return list(usual | others or found)
