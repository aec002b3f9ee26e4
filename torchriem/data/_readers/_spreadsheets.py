"""The sheets of an Excel workbook, through openpyxl."""

import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torchriem._errors import import_extra
from torchriem.data._limits import MAX_TEXT_BYTES, DataError, check_unpacked
from torchriem.data._readers._delimited import Table
from torchriem.data._readers._variables import reading

_MOST_CELLS = 1 << 24


def _cell(value: Any) -> str:
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value)
    return '"' + unicodedata.normalize("NFC", text).replace('"', '""') + '"'


def _lines(path: Path, book: Any) -> Iterator[list[str]]:
    """Of each sheet, as text. Many cells may share one long string, so that is limited too."""
    cells, size = 0, 0
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # which a file may state wrongly
        lines = []
        for values in sheet.iter_rows(values_only=True):
            if (cells := cells + 1 + len(values)) > _MOST_CELLS:
                raise DataError(f"{path} has over {_MOST_CELLS} cells")
            lines.append(",".join("" if value is None else _cell(value) for value in values) + "\n")
            check_unpacked(f"{path}: its text", size := size + len(lines[-1]), path, MAX_TEXT_BYTES)
        yield lines


def sheets(path: Path) -> list[Table]:
    """Those that hold something. A formula stands for its stored result."""
    openpyxl = import_extra("openpyxl", "excel", "An .xlsx file")
    with reading(path, ".xlsx"), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        if file.peek(4).startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(f"{path} has a password, or is in the old .xls format; save it as CSV")
        size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        check_unpacked(f"{path}, unpacked,", size, path, MAX_TEXT_BYTES)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        found = [Table.of_lines(path, lines, ",") for lines in _lines(path, book)]
    if not (found := [table for table in found if table.head]):
        raise DataError(f"{path} is empty")
    return found
