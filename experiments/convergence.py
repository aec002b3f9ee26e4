"""Error by iteration, Newton against gradient descent, on clouds with a known centroid."""

import math
import warnings

import torch
from torch import Tensor

from experiments.harness import Experiment, panels
from torchriem import ConvergenceWarning, karcher_mean, manifolds
from torchriem.stats import point_cloud

SPACES = {
    "S^4": (manifolds.Sphere(), (5,)),
    "SO(4)": (manifolds.SpecialOrthogonal(), (4, 4)),
    "SE(3)": (manifolds.SpecialEuclidean(), (4, 4)),
    "SPD(3)": (manifolds.SPD(), (3, 3)),
    "G(6,3)": (manifolds.Grassmann(), (6, 3)),
    "P^5": (manifolds.Projective(), (6,)),
}
TITLES = {
    "S^4": "Sphere S⁴",
    "SO(4)": "Rotations SO(4)",
    "SE(3)": "Rigid motions SE(3)",
    "SPD(3)": "Positive definite matrices SPD(3)",
    "G(6,3)": "Grassmannian G(6,3)",
    "P^5": "Projective space P⁵",
}
METHODS = {
    "Newton": {"method": "newton"},
    "gradient, unit step": {"method": "flow", "step": "unit"},
    "gradient, default step": {"method": "flow"},
}


def errors(
    points: Tensor, centres: Tensor, manifold: manifolds.Manifold, steps: int, **options: str
) -> Tensor:
    """(steps + 1, clouds): the distance to the centroid after each step from a data point."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        means = [
            karcher_mean(points, manifold, init=points[0], tol=0, max_iter=k, **options)
            for k in range(steps + 1)
        ]
    return manifold.dist(torch.stack(means), centres)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    title = f"Karcher mean: Newton against gradient descent, median of {config.clouds} clouds"
    figure, axes = panels(3, 2, title, 8.5, sharex=True, sharey=True)
    for (name, (manifold, shape)), panel in zip(SPACES.items(), axes, strict=True):
        centres = manifold.random(config.clouds, *shape, dtype=torch.float64)
        radius = math.pi / config.radius_divisors[name]
        points, row = point_cloud(centres, config.points, radius, manifold), [name]
        for label, options in METHODS.items():
            history = errors(points, centres, manifold, config.steps, **options)
            needed = (history > config.accuracy).sum(0)
            row.append(f"{needed.median()} ({needed.max()})")
            panel.semilogy(history.median(1).values.clamp_min(1e-16), "o-", label=label)
        panel.set(title=TITLES[name], xlabel="Iteration", yticks=[1, 1e-4, 1e-8, 1e-12, 1e-16])
        panel.label_outer()
        panel.xaxis.get_major_locator().set_params(integer=True)
        rows.append(row)
    figure.supylabel("Geodesic distance to the true centroid")
    experiment.table(["Space", *METHODS], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
