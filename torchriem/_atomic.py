"""Writes that leave a file either whole or as it was, whenever the process dies."""

import contextlib
import json
import os
import time
from pathlib import Path
from typing import Any


def _replace(source: Path, target: Path) -> None:
    """Windows refuses for as long as another process, such as a virus scanner, reads the target."""
    for pause in (0.01, 0.05, 0.2, 1.0):
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)


def write_atomically(path: Path, content: bytes) -> None:
    path = Path(os.path.realpath(path))  # replacing a link would leave its target as it was
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        _replace(partial, path)
    except OSError as error:  # a full disk names no file, and other faults the partial one
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_json(path: Path, content: Any) -> None:
    write_atomically(path, (json.dumps(content, indent=2, ensure_ascii=False) + "\n").encode())
