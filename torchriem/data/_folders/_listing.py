"""Which of a folder's files are samples, and which hold their labels."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torchriem.data._folders._recordings import recordings_among
from torchriem.data._labels._names import ROLES, part_in, role_of
from torchriem.data._labels._side_files import as_owner, owner_of, role_of_file
from torchriem.data._options import LoadOptions
from torchriem.data._readers._label_table import is_workbook
from torchriem.data._readers._table import kind_of

_MOST_LABEL_FILES = 3
_STRAY = re.compile(r"\.|~\$|__MACOSX$|\$RECYCLE|@eaDir$|(readme|licen[cs]e|notes?|index)\.", re.I)
_SIDECAR = re.compile(r"sub-.*_(events|channels|electrodes|scans|sessions)\.tsv")
_BIDS_EXTRAS = ("derivatives", "sourcedata", "code", "stimuli")


class Listing(NamedTuple):
    """A folder's readable files, as relative paths."""

    samples: list[Path]  # those of the commonest depth and suffix
    label_files: list[Path]
    others: list[Path]


def walk(
    root: Path, depth: int, is_skipped: Callable[[str], bool] = lambda _: False
) -> Iterator[tuple[Path, list[str]]]:
    """Each folder once, however links lead to it, with the names of its files."""
    seen = {root.resolve()}
    for name, inner, files in os.walk(root, followlinks=True):
        folder, new = Path(name), dict[Path, str]()
        for own in sorted(inner, key=lambda own: (folder / own).is_symlink()):
            if not (_STRAY.match(own) or is_skipped(own) or (folder / own).resolve() in seen):
                new.setdefault((folder / own).resolve(), own)
        inner[:] = sorted(new.values()) if len(folder.parts) - len(root.parts) < depth else []
        seen.update(new)
        yield folder, [file for file in files if not _STRAY.match(file)]


def _natural_order(path: Path) -> list[tuple[int, str]]:
    """2 before 10, as a file manager lists them."""
    parts = re.split(r"(\d+)", path.as_posix().lower())
    return [(int(part) if part.isdecimal() else -1, part) for part in (*parts, path.as_posix())]


def _sort_of(file: Path) -> tuple[int, bool, str]:
    return len(file.parts), kind_of(file) == "arrays", file.suffix.lower()


def _label_files(files: list[Path]) -> tuple[list[Path], set[Path]]:
    """Those for the whole folder; and those for one file or subfolder, which are read with it."""
    names = {name for file in files if not role_of_file(file) for name in as_owner(file)}
    owners = {file: owner for file in files if (owner := owner_of(file)) in names}
    own = {file for file, owner in owners.items() if owner and (owner[1] or len(names) > 2)}
    own |= {file for file in files if len(file.parts) > 1 and role_of(file.stem) in ROLES}
    tops = [file for file in files if len(file.parts) == 1 and file not in own]
    found = [f for f in tops if role_of_file(f) and not part_in(f.stem.rpartition("_")[2])[0]]
    # If there are many, they are samples, of a class such as "target".
    return [f for f in found if len(found) <= _MOST_LABEL_FILES or "_" not in f.stem], own


def list_folder(root: Path, options: LoadOptions) -> Listing:
    is_bids = any(root.glob("sub-*"))
    folders = walk(root, 3, lambda name: is_bids and name in _BIDS_EXTRAS)
    files = [folder.relative_to(root) / name for folder, names in folders for name in names]
    files = sorted((f for f in files if not _SIDECAR.fullmatch(f.name)), key=_natural_order)
    sheets = [f for f in files if is_workbook(f) and role_of_file(f) and len(f.parts) == 1]
    recordings = recordings_among(root, files)
    named = options.labels and Path(options.labels).resolve()
    files = [file for file in files if kind_of(file) in ("arrays", "table")]
    label_files, own = _label_files(files)
    own |= {f for f in files if named and f.name == named.name and (root / f).resolve() == named}
    files = [file for file in files if file not in own and file not in label_files]
    if recordings and (options.cuts or not any(kind_of(f) == "arrays" for f in files)):
        return Listing(sorted(recordings, key=_natural_order), label_files or sheets, [])
    kinds = Counter(_sort_of(file) for file in files)
    usual = max(kinds, key=lambda kind: (kinds[kind], kind[1], kind), default=None)
    samples = [file for file in files if _sort_of(file) == usual]
    return Listing(samples, label_files or sheets, sorted(set(files) - set(samples)))
