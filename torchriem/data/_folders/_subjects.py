"""Subjects in the names of files and folders."""

import re
from pathlib import Path, PurePath

_BIDS = re.compile(r"(?:^|/)(sub-[a-zA-Z0-9]+)")
_NUMBERED = re.compile(r"(?:subject|subj|sub|participant|patient|user|vp|s|p)[-_ ]?(\d+)", re.I)
_SESSION = re.compile(
    r"ses-.+|(session|day|run|block|visit)[-_ ]?\d+|[im]?eeg|meg|emg|func|motion", re.I
)


def subject_in(file: PurePath) -> str | None:
    """A BIDS subject, a folder such as S002, or such a start of the file's name."""
    if bids := _BIDS.search(file.as_posix()):
        return bids[1]
    folder = next((part for part in file.parts[:-1] if _NUMBERED.fullmatch(part)), None)
    start = _NUMBERED.match(file.name) or re.match(r"[A-Z]\d\d(?=\d*[TE]\.)", file.name)
    return folder or (start and start[0])


def subjects_of(files: list[Path], in_file_names: bool = False) -> list[str] | None:
    """A lone sample's name may be just its number, so without `in_file_names` it must be BIDS."""
    paths = (f if in_file_names or f.name.startswith("sub-") else f.with_name("_") for f in files)
    found = [subject for subject in map(subject_in, paths) if subject]
    return found if len(found) == len(files) and len(set(found)) > 1 else None


def names_no_class(folder: str) -> bool:
    return bool(_BIDS.match(folder) or _NUMBERED.fullmatch(folder) or _SESSION.fullmatch(folder))


def subject_key(name: object) -> str:
    """One key for "sub-07", "S7" and 7."""
    text = str(name).strip().lower()
    match = _NUMBERED.fullmatch(text) or re.fullmatch(r"(\d+)(?:\.0)?", text)
    return str(int(match[1])) if match else text.removeprefix("sub-")


def groups_of(files: list[Path], folders_may_be_subjects: bool, notes: list[str]) -> list[str]:
    """Of files that each hold many samples. Otherwise their folders are classes, or a split."""
    tops = [file.parts[0] for file in files]
    is_nested = min(len(file.parts) for file in files) > 1 and len(set(tops)) > 1
    if subjects := subjects_of(files):
        return subjects
    if folders_may_be_subjects and is_nested and not all(map(_SESSION.fullmatch, tops)):
        return tops
    if subjects := subjects_of(files, in_file_names=True):
        if len(set(zip(subjects, tops, strict=True))) > len(set(subjects)) and is_nested:
            notes.append("files in several folders are named after one subject, and make one group")
        return subjects
    return [file.with_suffix("").as_posix() for file in files]
