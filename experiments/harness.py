"""What every experiment shares: its config, its command line, and where its results go."""

import argparse
import ctypes
import gc
import re
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
import yaml
from PIL import Image

from torchriem.training import Comparison, compare

ROOT = Path(__file__).parent.parent
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"]  # Okabe and Ito's
STYLE = {
    "figure.dpi": 200,
    "figure.titlesize": 13,
    "figure.titleweight": "bold",
    "figure.labelsize": 11,
    "figure.constrained_layout.h_pad": 0.07,
    "figure.constrained_layout.w_pad": 0.07,
    "font.size": 11,
    "axes.titlesize": 11.5,
    "axes.prop_cycle": plt.cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "lines.markersize": 5,
    "errorbar.capsize": 3,
}
BASELINE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.3}


class Experiment:
    def __init__(self, file: str, description: str | None) -> None:
        self.name = Path(file).stem
        parser = argparse.ArgumentParser(
            f"python -m experiments.{self.name}", description=description
        )
        default = ROOT / "configs" / "experiments" / f"{self.name}.yaml"
        parser.add_argument("config", nargs="?", type=Path, default=default)
        parser.add_argument("--out", type=Path, default=Path("runs/experiments"))
        parser.add_argument("--data", type=Path, help="the folder of real data; see docs/data.md")
        parser.add_argument(
            "--docs", action="store_true", help="also put the results in the manual"
        )
        parser.add_argument("--jobs", type=int, default=1, help="processes for a comparison")
        self.parser, self.arguments = parser, parser.parse_args()
        self.config = SimpleNamespace(**yaml.safe_load(self.arguments.config.read_text()))
        self.arguments.out.mkdir(parents=True, exist_ok=True)
        torch.manual_seed(getattr(self.config, "seed", 0))

    def data_file(self, name: str) -> Path:
        if self.arguments.data is None:
            self.parser.error(f"--data must name the folder that holds {name}.npz")
        return self.arguments.data / f"{name}.npz"

    def arrays(self, name: str) -> dict[str, np.ndarray]:
        return dict(np.load(self.data_file(name)))

    def compared(
        self, sets: dict[str, Any], models: dict[str, Any], part: str = "", **options: Any
    ) -> Comparison:
        """The models' scores in %. "ChartNet" has the config's `seeds`, and the others one.

        Finished fits are kept under --out, so remove that folder after changing the library.
        """
        out, options = (
            self.arguments.out / self.name / part,
            options | {"jobs": self.arguments.jobs},
        )
        result = compare(sets, models, out, **options)
        if "ChartNet" in models and (seeds := getattr(self.config, "seeds", 1)) > 1:
            alone = {name: given | {"models": {}} for name, given in sets.items()}
            again = compare(alone, {"ChartNet": models["ChartNet"]}, out, seeds=seeds, **options)
            result.scores |= again.scores
            result.failures |= again.failures
        if result.failures:
            raise RuntimeError(result.failures)
        result.scores = {key: 100 * scores for key, scores in result.scores.items()}
        print(result, flush=True)
        return result

    def table(self, header: Sequence[Any], rows: Iterable[Sequence[Any]], part: str = "") -> None:
        name = f"{self.name}-{part}" if part else self.name
        lines = [header, ["---"] * len(header), *rows]
        text = "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)
        print(text, flush=True)
        (self.arguments.out / f"{name}.md").write_text(text)
        if self.arguments.docs:
            slot = re.compile(rf"(<!-- table: {name} -->\n).*?(<!-- end -->)", re.DOTALL)
            for page in (ROOT / "docs").glob("*.md"):
                page.write_text(slot.sub(lambda m: f"{m[1]}\n{text}\n{m[2]}", page.read_text()))

    def figure(self, figure: plt.Figure, legend_columns: int = 3) -> None:
        """Saves it with one legend, below the panels, for everything that has a label."""
        entries = {}
        for panel in figure.axes:
            handles, labels = panel.get_legend_handles_labels()
            entries |= dict(zip(labels, handles, strict=True))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=legend_columns)
        figure.canvas.draw()
        image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
        image = image.quantize(method=Image.Quantize.MAXCOVERAGE)  # a palette keeps files small
        image.save(self.arguments.out / f"{self.name}.png", optimize=True)
        if self.arguments.docs:
            image.save(ROOT / "docs" / "figures" / f"{self.name}.png", optimize=True)


def panels(
    rows: int, columns: int, title: str, height: float = 4.8, **options: Any
) -> tuple[plt.Figure, np.ndarray]:
    """Nine inches wide, so that text has its nominal size when shown about 900 pixels wide."""
    plt.switch_backend("agg")
    plt.rcParams.update(STYLE)
    figure, axes = plt.subplots(
        rows, columns, figsize=(9, height), layout="constrained", squeeze=False, **options
    )
    figure.suptitle(title)
    return figure, axes.ravel()


def log_ticks(axis: Any, values: Sequence[float]) -> None:
    """A logarithmic axis, marked at these values in plain numbers."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_ticks(values, [f"{value:g}" for value in values])
    axis.set_ticks([], minor=True)


def seconds(
    *tasks: Callable[[], object],
    budget: float = 0.3,
    rounds: int = 3,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """Each task's time: the best of several rounds' medians, the tasks taking turns."""
    best = [float("inf")] * len(tasks)
    for _ in range(rounds):
        for k, task in enumerate(tasks):
            time.sleep(0.05)  # the last task's BLAS or OpenMP threads are still spinning
            times: list[float] = []
            while sum(times) < budget / rounds:
                start = clock()
                task()
                times.append(clock() - start)
            best[k] = min(best[k], statistics.median(times))
    return best


def random_spd(*shape: int, spread: float, dtype: torch.dtype = torch.float64) -> torch.Tensor:
    """(*batch, n, n) around one random centre, with log-eigenvalues of deviation `spread`."""

    wide = torch.promote_types(dtype, torch.float64)

    def draw(*shape: int, spread: float) -> torch.Tensor:
        axes = torch.linalg.qr(torch.randn(*shape, shape[-1], dtype=wide))[0]
        return axes * (spread / 2 * torch.randn(shape, dtype=torch.float64)).exp().unsqueeze(-2)

    root = draw(shape[-1], spread=0.7) @ draw(*shape, spread=spread)
    product = root @ root.mH
    return ((product + product.mH) / 2).to(dtype)


def peak_mebibytes(task: Callable[[], object]) -> float:
    """How far the task raises this process's resident memory. Linux only."""

    def status(key: str) -> float:
        return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = status("VmRSS")
    task()
    return status("VmHWM") - before


def cell(scores: np.ndarray | None) -> str:
    """The mean, and the deviation if there are several seeds."""
    if scores is None:
        return ""
    return mean_and_spread(scores) if len(scores) > 1 else f"{scores[0]:.1f}"


def mean_and_spread(values: Iterable[float], scale: float = 1.0, digits: int = 1) -> str:
    array = scale * np.array(list(values))
    return f"{array.mean():.{digits}f} ± {array.std():.{digits}f}"
