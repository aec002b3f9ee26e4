"""Starting a run in its folder, or going on with the one that is there."""

import zlib
from pathlib import Path
from typing import Any

from torchriem.data import Dataset
from torchriem.data._limits import chunks
from torchriem.data._schema import Schema
from torchriem.training import _files
from torchriem.training._config_files import first_difference, write_config


def fingerprint(dataset: Dataset) -> int:
    labels = [None if part is None else part.tolist() for part in (dataset.y, dataset.groups)]
    checksum = zlib.crc32(repr(labels).encode())
    for chunk in chunks(dataset.X.shape):
        checksum = zlib.crc32(dataset.X[chunk].contiguous().numpy().data.cast("B"), checksum)
    return checksum


def open_run(out: Path, config: Schema, data: int, resume: bool) -> dict[str, Any] | None:
    """Claim the folder, and return the checkpoint to go on from, if there is one."""
    _files.protect_earlier_run(out, resume)
    out.mkdir(parents=True, exist_ok=True)
    checkpoint = None
    if (out / _files.CHECKPOINT).exists():
        checkpoint = _files.restore(out / _files.CHECKPOINT)
        old = type(config).parse(checkpoint["config"], out / _files.CHECKPOINT)
        movable = {"data": {"path", "labels"}}
        before, now = (each.model_dump(mode="json", exclude=movable) for each in (old, config))
        changed = first_difference(before, now)
        if changed or checkpoint["data"] != data:
            raise ValueError(f"cannot resume {out}: {changed or 'the data has changed'}")
    write_config(out / _files.CONFIG, config)
    return checkpoint
