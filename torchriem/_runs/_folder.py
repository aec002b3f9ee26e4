"""Starting a run in its folder, or going on with the one that is there."""

import contextlib
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch

from torchriem._runs import _files as files
from torchriem._runs._config_files import first_difference, write_config
from torchriem._runs._design import Design
from torchriem._runs._guard import Split
from torchriem._schema import Schema
from torchriem.data import Dataset
from torchriem.data.internal import chunks

Checkpoint = dict[str, Any]
_LOCK = ".lock"
# A resumed run may raise these, and then goes on.
_LENGTHS = {"training": "epochs", "federation": "rounds"}
_SINCE_3 = ("fixed_trace",)  # keys that format version 2 lacks too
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


def checksum_of(split: Split) -> int:
    return zlib.crc32(repr([split.train.tolist(), split.test.tolist()]).encode())


def split_state(split: Split, dataset: Dataset) -> dict[str, Any]:
    """For the checkpoint, so that a resumed run never tests what it has trained on."""
    marks = None if dataset.split is None else dataset.split.tolist()
    own = {
        k: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for k, v in vars(split).items()
    }
    return own | {"marks": zlib.crc32(repr(marks).encode())}


def split_of_run(
    out: Path,
    checkpoint: Checkpoint | None,
    dataset: Dataset,
    design: Design,
    draw: Callable[[Design], Split],
) -> Split:
    """A resumed run keeps its split. Versions up to 0.2 stored none, so theirs is drawn again."""
    if checkpoint is None or checkpoint["data"] != fingerprint(dataset):  # `open_run` refuses that
        return draw(design)
    if "split" not in checkpoint:
        return draw(Design.as_read(dataset, design.strata))
    parts: dict[str, Any] = {
        k: v.numpy() if torch.is_tensor(v) else v for k, v in checkpoint["split"].items()
    }
    marks, split = parts.pop("marks"), Split(**parts)
    if marks != split_state(split, dataset)["marks"]:
        raise ValueError(f"cannot resume {out}: the data's marks of train and test have changed")
    return split


@contextlib.contextmanager
def locked(out: Path) -> Iterator[None]:
    """Keeps other runs out of the folder. If it is new and stays empty, it is removed again."""
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    out.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(out / _LOCK, timeout=0, thread_local=False)
    try:
        with contextlib.suppress(NotImplementedError):  # a file system with no locks
            lock.acquire()
    except filelock.Timeout:
        raise FileExistsError(f"another run is working in {out}; choose another --out") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows does not remove what is open
            (out / _LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):  # only empty ones go
            for folder in made:
                folder.rmdir()


@contextlib.contextmanager
def claimed(out: Path, resume: bool, config: Schema | None = None) -> Iterator[Checkpoint | None]:
    """Locks the folder, and gives its checkpoint, if it has one.

    The `config` is written at once, so that a run can resume from before its first checkpoint.
    One that fails before then leaves nothing behind.
    """
    with locked(out):
        stored, is_new = out / files.CHECKPOINT, not (out / files.CONFIG).exists()
        try:
            files.protect_earlier_run(out, resume)
            if is_new and config is not None and not stored.exists():
                write_config(out / files.CONFIG, config, only_given=True)
            yield files.restore(stored) if stored.exists() else None
        except Exception:
            if is_new and not stored.exists():
                (out / files.CONFIG).unlink(missing_ok=True)
            raise


def as_started[RunConfig: Schema](
    config: RunConfig, checkpoint: Checkpoint | None, with_open_keys: bool = False
) -> RunConfig:
    """Keys that the run predates keep the meaning that they had, unless they are set.

    `with_open_keys`, so do the model's and the training's keys that were left for it to fill in.
    """
    if checkpoint is None:
        return config
    values, is_first_format = {}, checkpoint["format_version"] == 1
    for name, section in config:
        stored = checkpoint["config"].get(name)
        if not (isinstance(section, Schema) and isinstance(stored, dict)):
            continue
        for key, value in section:
            if key in section.earlier_defaults and key not in section.model_fields_set:
                meant = (
                    section.earlier_defaults[key] if is_first_format or key in _SINCE_3 else value
                )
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
    """Check that the checkpoint is of this run, and write the config (or `written`).

    `data` is the data's fingerprint, or None for a private run, which stores no trace of it.
    """
    if checkpoint is not None:
        old = type(config).parse(checkpoint["config"], out / files.CHECKPOINT)
        free: dict[str, Any] = {
            "data": {"path", "labels"},
            "model": {"input"},
            "training": {"n_jobs"},
        }
        free |= {"federation": {"outlier_ratio"}, "public": {"shape"}, "permutations": True}
        if data is None:  # a private run's checkpoint holds no sizes, and draws its test groups
            free |= {"public": {"clients", "shape"}, "split": {"test_groups"}}
        before, now = (each.model_dump(mode="json", exclude=free) for each in (old, config))
        for section, key in _LENGTHS.items():
            if section in now and (now[section][key] or 0) > (before[section][key] or 0):
                before[section][key] = now[section][key]
        changed = first_difference(before, now)
        if changed or data not in (None, checkpoint["data"]):
            is_old = checkpoint["format_version"] < files.FORMAT_VERSION
            cause = "the data has changed" + ", or an earlier version misread it" * is_old
            raise ValueError(f"cannot resume {out}: {changed or cause}")
    write_config(out / files.CONFIG, written or config)
