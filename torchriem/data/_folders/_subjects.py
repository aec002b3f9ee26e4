"""Subjects in the names of files and folders."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np

from torchriem.data._labels._names import SPLITS

_BIDS = re.compile(r"(?:^|/)(sub-[a-zA-Z0-9]+)")
_NUMBERED = re.compile(r"(?:subject|subj|sub|participant|patient|user|vp|s|p)[-_ ]?(\d+)", re.I)
_VISIT = re.compile(r"(session|sess?|day|run|block|visit|trial|rep|rec|recording)\d*", re.I)
_COHORT = re.compile(r"patients|(healthy[-_ ]?)?controls|hcs?|healthy", re.I)
_SESSION = re.compile(
    r"ses-.+|(session|day|run|block|visit)[-_ ]?\d+|[im]?eeg|meg|emg|func|motion", re.I
)


def subject_in(file: PurePath, in_file_name: bool = True) -> str | None:
    """A BIDS subject, a folder such as S002, or such a start of the file's name."""
    if bids := _BIDS.search(file.as_posix()):
        return bids[1]
    folder = next((part for part in file.parts[:-1] if _NUMBERED.fullmatch(part)), None)
    start = _NUMBERED.match(file.name) or re.match(r"[A-Z]\d\d(?=\d*[TE]\.)", file.name)
    return folder or (start[0] if start and in_file_name else None)


def subjects_of(files: Sequence[PurePath], in_file_names: bool = False) -> list[str] | None:
    found = [subject for file in files if (subject := subject_in(file, in_file_names))]
    return found if len(found) == len(files) and len(set(found)) > 1 else None


def is_session(folder: str) -> bool:
    return bool(_SESSION.fullmatch(folder))


def names_no_class(folder: str) -> bool:
    return bool(_BIDS.match(folder) or _NUMBERED.fullmatch(folder)) or is_session(folder)


def cohort_depth(files: Iterable[PurePath]) -> int | None:
    """That of folders such as patients and controls, which are no subjects and share none."""
    folders = (own for file in files for own in enumerate(file.parts[:-1]))
    return next((depth for depth, name in folders if _COHORT.fullmatch(name)), None)


def subject_key(name: object) -> str:
    """One key for "sub-07", "S7" and 7."""
    text = str(name).strip().lower()
    match = _NUMBERED.fullmatch(text) or re.fullmatch(r"(\d+)(?:\.0)?", text)
    return str(int(match[1])) if match else text.removeprefix("sub-")


def are_classes(groups: Sequence[str], y: np.ndarray | None) -> bool:
    """Whether these would only repeat the labels."""
    labels = [] if y is None else list(map(str, y.tolist()))
    return len(set(zip(groups, labels, strict=False))) == len(set(groups)) <= len(set(labels))


def _words(file: PurePath, labels: set[str]) -> list[str]:
    """Those of its name that may name a subject. A lone or a long number counts the files."""
    first, *more = words = re.split(r"[-_ .]+", file.stem)
    if more and first.isdecimal() and len(first) < 4:
        return [first]
    words = [word for word in words if word[:1].isalpha() and word.lower() not in labels]
    return [word for word in words if not (_VISIT.fullmatch(word) or word.lower() in SPLITS)]


def first_words(files: Sequence[PurePath], y: np.ndarray | None) -> list[str] | None:
    """Where the files' names first differ, as in anna_1 and bo_rest."""
    labels = set() if y is None else {str(label).lower() for label in y.ravel().tolist()}
    names = {f: _words(f, labels | set(map(str.lower, f.parts[:-1]))) for f in set(files)}
    numbered = {f: word for f in names for word in names[f][::-1] if _NUMBERED.fullmatch(word)}
    if len(numbered) == len(names) and (depth := cohort_depth(names)) is not None:
        return [f"{file.parts[depth]}/{numbered[file]}" for file in files]
    words = next((own for own in zip(*names.values(), strict=False) if len(set(own)) > 1), ())
    by_file = dict(zip(names, words, strict=False))
    return [by_file[file] for file in files] if words else None
