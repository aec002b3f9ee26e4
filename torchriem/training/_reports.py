"""Scores and plots of a run."""

import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchriem.training._fitting import encode

_MOST_LABELLED_CLASSES = 30


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def scores(truth: np.ndarray, predicted: np.ndarray, classes: list) -> dict[str, Any]:
    """A class that training never saw gets a row of the confusion matrix too, all of it errors."""
    labels = classes + sorted(set(truth.tolist()) - set(classes))
    confusion = np.zeros((len(labels), len(labels)), int)
    np.add.at(confusion, (encode(truth, labels).numpy(), encode(predicted, labels).numpy()), 1)
    support = confusion.sum(1)
    return {
        "accuracy": float(confusion.trace() / len(truth)),
        "balanced_accuracy": float(
            np.mean(confusion.diagonal()[support > 0] / support[support > 0])
        ),
        "confusion": {"labels": labels, "counts": confusion.tolist()},
    }


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def _axes(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained").subplots()


def plot_history(path: Path, history: Sequence[dict[str, Any]], step: str) -> None:
    """Losses against the left axis, and accuracies against the right."""
    left, lines, right = _axes((6.4, 4)), [], None
    keys = dict.fromkeys(
        key for record in history for key in record if key.endswith(("loss", "accuracy"))
    )
    for colour, key in enumerate(keys):
        points = [(record[step], record[key]) for record in history if key in record]
        if key.endswith("accuracy") and right is None:
            right = left.twinx() if any(name.endswith("loss") for name in keys) else left
            right.set_ylabel("accuracy")
        axes = right if key.endswith("accuracy") else left
        assert axes is not None
        lines += axes.plot(*zip(*points, strict=True), f"C{colour}.-", label=key.replace("_", " "))
    left.set(xlabel=step, ylabel=left.get_ylabel() or "loss")
    left.xaxis.get_major_locator().set_params(integer=True)
    left.figure.legend(handles=lines, loc="outside upper center", ncols=3)
    left.figure.savefig(path, dpi=100)


def plot_confusion(path: Path, confusion: dict[str, Any]) -> None:
    counts, names = np.array(confusion["counts"]), [str(label) for label in confusion["labels"]]
    side = 3.5 + 0.3 * min(len(names), _MOST_LABELLED_CLASSES)
    axes = _axes((side, side))
    axes.imshow(counts, cmap="Blues")
    axes.set(xlabel="predicted", ylabel="true", title="Test samples")
    if len(names) <= _MOST_LABELLED_CLASSES:
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
        for (row, column), count in np.ndenumerate(counts):
            colour = "white" if count > counts.max() / 2 else "black"
            axes.text(column, row, count or "", ha="center", va="center", color=colour)
    axes.figure.savefig(path, dpi=100)
