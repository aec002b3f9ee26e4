"""Starting a run in its folder, or going on with the one that is there."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from torchriem.data import Dataset
from torchriem.data.internal import Schema, chunks
from torchriem.training import _files
from torchriem.training._config_files import first_difference, write_config

RunConfig = TypeVar("RunConfig", bound=Schema)


def fingerprint(dataset: Dataset) -> int:
    labels = [None if part is None else part.tolist() for part in (dataset.y, dataset.groups)]
    checksum = zlib.crc32(repr(labels).encode())
    for chunk in chunks(dataset.X.shape):
        checksum = zlib.crc32(dataset.X[chunk].contiguous().numpy().data.cast("B"), checksum)
    return checksum


def as_started(config: RunConfig, out: Path) -> RunConfig:
    """Keys that the folder's run predates keep the meaning that they had, unless they are set."""
    if not (out / _files.CHECKPOINT).exists():
        return config
    stored = _files.restore(out / _files.CHECKPOINT).get("config", {})
    sections = {}
    for name, section in config:
        if isinstance(section, Schema) and isinstance(stored.get(name), dict):
            earlier = section.earlier_defaults.keys() - section.model_fields_set
            values = {k: stored[name].get(k, section.earlier_defaults[k]) for k in earlier}
            sections[name] = section.model_copy(update=values)
    return config.model_copy(update=sections)


def open_run(
    out: Path,
    config: Schema,
    data: int | None,
    resume: bool,
    check: Callable[[dict[str, Any]], None] = lambda _: None,
) -> dict[str, Any] | None:
    """Claim the folder, and return the checkpoint to go on from, if there is one.

    `data` is the data's fingerprint, or None for a private run, which stores no trace of it.
    """
    _files.protect_earlier_run(out, resume)
    out.mkdir(parents=True, exist_ok=True)
    checkpoint = None
    if (out / _files.CHECKPOINT).exists():
        checkpoint = _files.restore(out / _files.CHECKPOINT)
        old = type(config).parse(checkpoint["config"], out / _files.CHECKPOINT)
        movable = {"data": {"path", "labels"}, "federation": {"outlier_ratio"}}
        if data is None:  # a private run's checkpoint holds no sizes, and draws its test groups
            movable |= {"public": {"clients"}, "split": {"test_groups"}}
        before, now = (each.model_dump(mode="json", exclude=movable) for each in (old, config))
        changed = first_difference(before, now)
        if changed or data not in (None, checkpoint["data"]):
            raise ValueError(f"cannot resume {out}: {changed or 'the data has changed'}")
        check(checkpoint)
    write_config(out / _files.CONFIG, config)
    return checkpoint
