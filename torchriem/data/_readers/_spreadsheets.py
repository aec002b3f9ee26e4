"""The rows of an Excel workbook, through openpyxl."""

import warnings
import zipfile
from pathlib import Path

from torchriem._errors import import_extra
from torchriem.data._limits import MAX_TEXT_BYTES, DataError, check_bytes
from torchriem.data._readers._text import Row, filled
from torchriem.data._readers._variables import reading

_MOST_CELLS = 1 << 24


def _text(value: object) -> str:
    is_whole = isinstance(value, float) and value.is_integer()
    return "" if value is None else str(int(value) if is_whole else value).strip()  # type: ignore[call-overload]


def sheets(path: Path) -> list[list[Row]]:
    """Those that hold something. A formula stands for its stored result."""
    openpyxl = import_extra("openpyxl", "excel", "An .xlsx file")
    with (
        reading(path, ".xlsx"),
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as stream,
    ):
        check_bytes(
            path, sum(m.file_size for m in zipfile.ZipFile(stream).infolist()), MAX_TEXT_BYTES
        )
        found, cells = [], 0
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # which a file may state wrongly
            rows = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                if (cells := cells + 1 + len(values)) > _MOST_CELLS:
                    raise DataError(f"{path} has over {_MOST_CELLS} cells")
                rows.append(Row(line, list(map(_text, values))))
            found.append(filled(rows))
    if not any(found):
        raise DataError(f"{path} is empty")
    return list(filter(None, found))
