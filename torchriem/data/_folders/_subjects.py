"""Subjects in the names of files and folders."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

import numpy as np

from torchriem.data._dataset import Dataset
from torchriem.data._labels._names import SPLITS
from torchriem.data._labels._values import codes_of, from_text
from torchriem.data._summary import Guess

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


def _varies(y: np.ndarray | None, groups: Sequence[str]) -> bool:
    """Within one of the groups."""
    return y is not None and codes_of(np.array(groups), y).max() >= len(set(groups))


def are_classes(groups: Sequence[str], y: np.ndarray | None) -> bool:
    """Whether these would only repeat the labels."""
    return y is not None and not _varies(y, groups) and len(set(groups)) <= codes_of(y).max() + 1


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


def stems_of(files: Sequence[PurePath]) -> list[str]:
    stems = {file: file.with_suffix("").as_posix() for file in set(files)}
    return [stems[file] for file in files]


def group_by_names(dataset: Dataset, files: Sequence[PurePath], are_sets: bool) -> None:
    """Once the labels are known: no class is a group, and files named after one subject are."""
    stems = stems_of(files)
    groups = stems if dataset.groups is None else dataset.groups.astype(str).tolist()
    pairs = set(zip(groups, files, strict=True))
    are_outer = all(g in file.parts[:-1] and not subject_in(file, False) for g, file in pairs)
    is_cohort = cohort_depth(PurePath(group, "file") for group in set(groups)) is not None
    # Where the labels vary within the innermost folders, nothing shows what the outer ones are.
    is_open = are_outer and not dataset._has_subjects
    if is_open and _varies(dataset.y, [str(file.parent) for file in files]):
        taken = "sets of subjects" if is_cohort else "subjects"
        note = f"the folders, such as {groups[0]}, are taken as {taken}; set groups to folders or"
        dataset.notes.append(
            Guess(f"{note} to files to say which are, or y to folders for classes")
        )
    if are_outer and (is_cohort or are_classes(groups, dataset.y)):
        inner = [f.parts[f.parts.index(g) + 1] for g, f in zip(groups, files, strict=True)]
        has_inner = all(group != file.parent.name for group, file in pairs)
        groups = inner if has_inner and not (is_cohort and are_classes(inner, dataset.y)) else stems
        dataset.groups = from_text(groups) if len(set(groups)) > 1 else dataset.groups
    if groups != stems:
        return
    is_free = are_sets and not any(map(subject_in, set(files)))
    names = first_words(files, dataset.y) if is_free else subjects_of(files, in_file_names=True)
    if names and len(set(names)) < len(set(stems)) and not are_classes(names, dataset.y):
        dataset.groups = from_text(names)
        note = f"files that share a name, such as {names[0]}, are taken as one subject's"
        note += "; if they are not, set groups to files"
        dataset.notes.append(Guess(note) if is_free else note)
