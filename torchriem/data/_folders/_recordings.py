"""Which of a folder's files are recordings."""

from pathlib import Path

from torchriem.data._readers._table import kind_of


def recordings_among(root: Path, files: list[Path]) -> list[Path]:
    return [file for file in files if kind_of(root / file) == "recording"]
