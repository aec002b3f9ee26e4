"""Rentmeesters and Absil's Tables 3 and 4: the time that Newton saves over the unit step."""

import math
import time
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.harness import BASELINE, Experiment, log_ticks, mean_and_spread, panels
from experiments.workloads import use_backend
from torchriem import ConvergenceWarning
from torchriem.manifolds import SPD, Manifold, SpecialOrthogonal
from torchriem.stats import solve_karcher_mean


def ball(manifold: Manifold, count: int, radius: float) -> Tensor:
    """Points around I, uniform in direction and in distance."""
    identity = torch.eye(3, dtype=torch.float64).expand(count, 3, 3)
    u = manifold.tangent_normal(identity)
    lengths = radius * torch.rand(count, 1, 1, dtype=u.dtype)
    return manifold.expmap(identity, u * lengths / manifold.norm(identity, u, keepdim=True))


def trial(
    manifold: Manifold, count: int, radius: float, start_radius: float, tol: float
) -> list[float]:
    """The time saved in %, and each method's iterations."""
    points, start, results = ball(manifold, count, radius), ball(manifold, 1, start_radius)[0], []
    for options in ({"method": "newton"}, {"step": "unit"}):
        times = []
        for _ in range(2):
            began = time.perf_counter()
            solution = solve_karcher_mean(
                points, manifold, init=start, tol=tol, max_iter=200, **options
            )
            times.append(time.perf_counter() - began)
        results.append((min(times), int(solution.iterations)))
    (newton, newton_steps), (gradient, gradient_steps) = results
    return [100 * (1 - newton / gradient), newton_steps, gradient_steps]


def compare(
    experiment: Experiment, name: str, manifold: Manifold, table: dict[str, Any], panel: Any
) -> None:
    # Their distance on SO(3) is the angle, which is ours over sqrt(2).
    is_rotation = isinstance(manifold, SpecialOrthogonal)
    unit, counts, rows = math.sqrt(2) * math.pi if is_rotation else 1, experiment.config.counts, []
    marker = "s" if is_rotation else "o"
    for colour, (radius, published) in enumerate(table["published"].items()):
        start_radius = unit * (min(radius, 1 - radius) if is_rotation else radius)
        settings = (unit * radius, start_radius, table["tol"])
        trials = range(experiment.config.trials)
        results = np.array([[trial(manifold, n, *settings) for _ in trials] for n in counts])
        label = f"{radius} pi" if is_rotation else str(radius)
        cells = [
            f"{mean_and_spread(own[:, 0], digits=0)} / {theirs}"
            for own, theirs in zip(results, published, strict=True)
        ]
        steps = results[..., 1:].mean((0, 1))
        rows.append([label, *cells, f"{steps[0]:.1f} / {steps[1]:.0f}"])
        legend = f"{name}, radius {label}".replace(" pi", "π")
        panel.plot(counts, results[..., 0].mean(1), f"C{colour}{marker}-", label=legend)
        panel.plot(counts, published, f"C{colour}:")
    panel.axhline(0, **BASELINE)
    log_ticks(panel.xaxis, counts)
    kind = "Rotations" if is_rotation else "Positive definite matrices"
    panel.set(title=f"{kind} {name}", xlabel="Number of points")
    header = ["Radius", *(f"{n} points" for n in counts), "Iterations, Newton / gradient"]
    experiment.table(header, rows, "so3" if is_rotation else "spd3")


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    use_backend("torch")  # so that both methods run the same code, as they do in the paper
    warnings.simplefilter("ignore", ConvergenceWarning)
    figure, axes = panels(
        1, 2, "Time that Newton saves over unit-step gradient descent", 6, sharey=True
    )
    compare(experiment, "SO(3)", SpecialOrthogonal(), experiment.config.so3, axes[0])
    compare(experiment, "SPD(3)", SPD(), experiment.config.spd3, axes[1])
    axes[0].set(ylabel="Time saved (% of gradient descent's time)")
    axes[1].plot([], [], "k-", label="Solid: torchriem")
    axes[1].plot([], [], "k:", label="Dotted: Rentmeesters and Absil")
    axes[1].plot([], [], label="As fast as gradient descent", **BASELINE)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
