"""Messages and plots of a run."""

import importlib.util
import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from torchriem._atomic import write_atomically
from torchriem.data import Dataset

_MOST_LABELLED_CLASSES, _MOST_PANELS = 30, 12


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def say_what_was_read(dataset: Dataset) -> None:
    say("\n".join([dataset.describe(), *(f"note: {note}" for note in dataset.notes)]))


def can_plot() -> bool:
    return importlib.util.find_spec("matplotlib") is not None


def _axes(size: tuple[float, float]) -> Any:
    from matplotlib.figure import Figure

    return Figure(size, layout="constrained").subplots()


def _save(path: Path, figure: Any) -> None:
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    write_atomically(path, buffer.getvalue())


def plot_history(path: Path, history: Sequence[dict[str, Any]], step: str, score: str) -> None:
    """Losses against the left axis, and the `score` against the right."""
    left, lines, right = _axes((6.4, 4)), [], None
    keys = dict.fromkeys(
        key for record in history for key in record if key.endswith(("loss", score))
    )
    for colour, key in enumerate(keys):
        points = [(record[step], record[key]) for record in history if record.get(key) is not None]
        if not points:
            continue
        if key.endswith(score) and right is None:
            right = left.twinx() if any(name.endswith("loss") for name in keys) else left
            right.set_ylabel(score)
        axes = right if key.endswith(score) else left
        assert axes is not None
        lines += axes.plot(*zip(*points, strict=True), f"C{colour}.-", label=key.replace("_", " "))
    left.set(xlabel=step, ylabel=left.get_ylabel() or "loss")
    left.xaxis.get_major_locator().set_params(integer=True)
    left.figure.legend(handles=lines, loc="outside upper center", ncols=3)
    _save(path, left.figure)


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
    _save(path, axes.figure)


def plot_differences(path: Path, rows: dict[str, dict[str, Any]], title: str) -> None:
    """A line for each row of a comparison: its difference, its interval, and its points below."""
    axes = _axes((7, 1.5 + 0.6 * len(rows)))
    axes.axvline(0, color="grey", linewidth=0.8)
    for k, row in enumerate(rows.values()):
        heights = k + np.linspace(0.12, 0.32, len(row["points"]))  # so that equal ones show
        axes.plot(row["points"], heights, "C0.", alpha=0.6)
        axes.plot(np.array([row["difference_low"], row["difference_high"]], float), [k, k], "k-")
        axes.plot(row["difference"], k, "ko")
    axes.set_yticks(range(len(rows)), list(rows), parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.4)
    axes.set_xlabel(title, parse_math=False)
    labels = ["each set, group, fold or block", "95% interval", "paired difference"]
    axes.figure.legend(axes.lines[1:4], labels, loc="outside upper center", ncols=3)
    _save(path, axes.figure)


def plot_predicted(path: Path, truth: np.ndarray, predicted: np.ndarray, names: list[str]) -> None:
    """A panel for each column."""
    from matplotlib.figure import Figure

    shown = min(len(names), _MOST_PANELS)
    rows, columns = -(-shown // 3), min(shown, 3)
    figure = Figure((4.2 * columns, 4 * rows), layout="constrained")
    for k, name in enumerate(names[:shown]):
        axes = figure.add_subplot(rows, columns, k + 1)
        axes.scatter(
            truth[:, k], predicted[:, k], s=12, alpha=min(1, 0.2 + 100 / len(truth)), linewidths=0
        )
        axes.axline((truth[:, k].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
        axes.set(xlabel="true", ylabel="predicted")
        axes.set_title(f"Test samples: {name}", parse_math=False)
    _save(path, figure)
