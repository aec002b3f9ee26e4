"""A comparison's result, and its forms as text, files and a picture."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_atomically, write_json
from torchriem._runs import can_plot, plot_differences
from torchriem.training._predictions import write_table
from torchriem.training._report import SCORES

COLUMNS = (
    "set", "model", "metric", "score", "seed_sd", "low", "high", "difference", "difference_low",
    "difference_high", "p", "p_uncorrected", "seconds", "error",
)  # fmt: skip
_MARKUP = re.compile(r"[\\`*\[\]<>|~&$]|(?<![^\W_])_|_(?![^\W_])")


def _markdown(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _cells(row: dict[str, Any], reference: str) -> dict[str, str]:
    title, style = SCORES.get(row["metric"], ("Score", ".3f"))

    def shown(style: str, *keys: str) -> str:
        return " to ".join(format(row[key], style) for key in keys if row[key] is not None)

    return {
        title: "failed" if row["error"] else shown(style, "score"),
        "SD over seeds": shown(style, "seed_sd"),
        "95% interval": shown(style, "low", "high"),
        f"Minus {reference}": shown(f"+{style}", "difference"),
        "Its 95% interval": shown(f"+{style}", "difference_low", "difference_high"),
        "p (Holm)": shown(".2g", "p"),
        "Fit (s)": shown(".2f", "seconds"),
    }


@dataclass(repr=False)
class Comparison:
    """What `compare` returns. It prints as its table.

    Attributes:
        table: a dict for each set and model, with the columns of comparison.csv. The rows over
            several sets have None as their "set".
        reference: the label of the model that the differences are from.
        scores: for each (set, model), an array (seeds,).
        predictions: likewise the held-out labels or targets, (seeds, tested, ...).
        seconds: likewise the time of each fit, (seeds, folds).
        samples: for each set, the numbers of the tested samples, in the predictions' order.
        failures: for each (set, model) that failed, the cause. It then has no scores.
        notes: the lines under the table, with any cautions.

    Example:
        >>> import numpy as np
        >>> from torchriem.training import compare
        >>> x, y = np.random.default_rng(0).normal(size=(40, 3, 50)), np.arange(40) % 2
        >>> result = compare((x, y), ["tangent"], seeds=2, progress=False)
        >>> result.predictions["data", "tangent"].shape
        (2, 8)
    """

    reference: str
    table: list[dict[str, Any]] = field(default_factory=list)
    scores: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    predictions: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    seconds: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)
    samples: dict[str, np.ndarray] = field(default_factory=dict)
    failures: dict[tuple[str, str], str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def _grid(self) -> list[list[str]]:
        cells = {(row["set"], row["model"]): _cells(row, self.reference) for row in self.table}
        if len(self.samples) == 1:
            titles = ["Model", *next(iter(cells.values()))]
            return [titles, *([model, *own.values()] for (_, model), own in cells.items())]
        models = list(dict.fromkeys(model for _, model in cells))
        grid = [["Set", *models]]
        for name in dict.fromkeys(name for name, _ in cells):
            titles = list(next(own for key, own in cells.items() if key[0] == name))
            for title in [titles[0], *titles[3:]] if name is None else titles[:1]:
                first = f"{name or 'Mean'} ({title})" if title == titles[0] else title
                grid.append([first, *(cells.get((name, m), {}).get(title, "") for m in models)])
        return grid

    def _text(self, escape: Callable[[str], str]) -> str:
        grid = [[escape(cell) for cell in line] for line in self._grid()]
        widths = [max(3, *map(len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = [f"| {' | '.join(map(str.ljust, line, widths, strict=True))} |" for line in grid]
        return "\n".join([*lines, "", *(f"- {escape(note)}" for note in self.notes)])

    def __repr__(self) -> str:
        return self._text(str)


def write_comparison(out: Path, result: Comparison) -> None:
    table, picture = result.table, out / "comparison.png"
    write_atomically(out / "comparison.md", f"{result._text(_markdown)}\n".encode())
    columns = {key: ["" if row[key] is None else row[key] for row in table] for key in COLUMNS}
    write_table(out / "comparison.csv", columns)
    content = {"reference": result.reference, "table": table, "notes": result.notes}
    write_json(out / "comparison.json", content)
    paired = [row for row in table if row["difference"] is not None]
    paired = [row for row in paired if row["set"] is None] or paired
    picture.unlink(missing_ok=True)
    if paired and can_plot():
        is_one_set = len({row["set"] for row in paired}) == 1
        rows = {r["model"] if is_one_set else f"{r['set']}: {r['model']}": r for r in paired}
        score = SCORES.get(paired[0]["metric"] if is_one_set else "", ("Score",))[0]
        plot_differences(picture, rows, f"{score} minus that of {result.reference}")
