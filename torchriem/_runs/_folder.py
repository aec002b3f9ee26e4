"""Starting a run in its folder, or going on with the one that is there."""

import zlib
from pathlib import Path
from typing import Any, TypeVar

from torchriem._runs import _files as files
from torchriem._runs._config_files import first_difference, write_config
from torchriem._schema import Schema
from torchriem.data import Dataset
from torchriem.data.internal import chunks

RunConfig = TypeVar("RunConfig", bound=Schema)
Checkpoint = dict[str, Any]
# A resumed run may raise these, and then goes on.
_LENGTHS = {"training": "epochs", "federation": "rounds"}
_OPEN_KEYS = {
    "model": ("dims", "input"),
    "training": ("epochs", "lr", "manifold_lr", "weight_decay"),
}


def fingerprint(dataset: Dataset) -> int:
    parts = [dataset.y, dataset.groups] + [dataset.sample_weight] * (
        dataset.sample_weight is not None
    )
    checksum = zlib.crc32(
        repr([None if part is None else part.tolist() for part in parts]).encode()
    )
    for chunk in chunks(dataset.X.shape):
        checksum = zlib.crc32(dataset.X[chunk].contiguous().numpy().data.cast("B"), checksum)
    return checksum


def earlier_checkpoint(out: Path, resume: bool) -> Checkpoint | None:
    files.protect_earlier_run(out, resume)
    return files.restore(out / files.CHECKPOINT) if (out / files.CHECKPOINT).exists() else None


def as_started(
    config: RunConfig, checkpoint: Checkpoint | None, with_open_keys: bool = False
) -> RunConfig:
    """Keys that the run predates keep the meaning that they had, unless they are set.

    `with_open_keys`, so do the model's and the training's keys that were left for it to fill in.
    """
    values, is_first_format = {}, (checkpoint or {}).get("format_version") == 1
    for name, section in config:
        stored = (checkpoint or {}).get("config", {}).get(name)
        if not (isinstance(section, Schema) and isinstance(stored, dict)):
            continue
        for key, value in section:
            if key in section.earlier_defaults and key not in section.model_fields_set:
                meant = section.earlier_defaults[key] if is_first_format else value
                values[f"{name}.{key}"] = stored.get(key, meant)
            elif with_open_keys and value is None and key in _OPEN_KEYS.get(name, ()):
                values[f"{name}.{key}"] = stored.get(key)
    return config.with_values(values)


def open_run(
    out: Path,
    config: Schema,
    checkpoint: Checkpoint | None,
    data: int | None,
    written: Schema | None = None,
) -> None:
    """Claim the folder, if the checkpoint is of this run, and write the config (or `written`).

    `data` is the data's fingerprint, or None for a private run, which stores no trace of it.
    """
    if checkpoint is not None:
        old = type(config).parse(checkpoint["config"], out / files.CHECKPOINT)
        free = {"data": {"path", "labels"}, "model": {"input"}, "training": {"n_jobs"}}
        free |= {"federation": {"outlier_ratio"}, "public": {"shape"}}
        if data is None:  # a private run's checkpoint holds no sizes, and draws its test groups
            free |= {"public": {"clients", "shape"}, "split": {"test_groups"}}
        before, now = (each.model_dump(mode="json", exclude=free) for each in (old, config))
        for section, key in _LENGTHS.items():
            if section in now and (now[section][key] or 0) > (before[section][key] or 0):
                before[section][key] = now[section][key]
        changed = first_difference(before, now)
        if changed or data not in (None, checkpoint["data"]):
            raise ValueError(f"cannot resume {out}: {changed or 'the data has changed'}")
    out.mkdir(parents=True, exist_ok=True)
    write_config(out / files.CONFIG, written or config)
