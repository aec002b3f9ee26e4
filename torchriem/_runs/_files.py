"""What a run stores."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from torchriem._atomic import write_atomically
from torchriem._version import __version__

# 2 adds a scale for each channel, other models and tasks, and what a private run has spent.
# 3 stores a model as public layers, and adds a checkpoint's split and `data.fixed_trace`.
FORMAT_VERSION = 3
MODEL, CHECKPOINT, METRICS, CONFIG = "model.pt", "checkpoint.pt", "metrics.json", "config.yaml"
FOLDS, PREDICTIONS, REPORT = "folds.json", "predictions.csv", "report.html"


def save(path: Path, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save({"format_version": FORMAT_VERSION, "torchriem": __version__, **content}, buffer)
    write_atomically(path, buffer.getvalue())


def restore(path: Path) -> dict[str, Any]:
    """A stored dict as it was written. `_compat` converts the models of earlier formats."""
    with path.open("rb") as stream:
        try:
            # Torch does not check its archives' checksums, and would load damaged weights.
            if zipfile.ZipFile(stream).testzip() is not None:
                raise ValueError("bad checksum")
            stream.seek(0)
            content = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated, damaged or not a torchriem checkpoint"
            ) from error
    version = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"{path} is not a torchriem checkpoint: it has no format version")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this torchriem reads up to "
            f"{FORMAT_VERSION}; upgrade torchriem"
        )
    return content


def protect_earlier_run(folder: Path, resume: bool) -> None:
    earlier = [name for name in (MODEL, CHECKPOINT, METRICS, CONFIG) if (folder / name).exists()]
    if earlier and not resume:
        raise FileExistsError(
            f"{folder} holds an earlier run ({earlier[0]}); choose another --out, "
            "or continue that run with --resume"
        )
    if resume and CHECKPOINT not in earlier and {MODEL, METRICS} & set(earlier):
        raise FileExistsError(f"{folder} holds a finished run with no {CHECKPOINT} to resume from")
