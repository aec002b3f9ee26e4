"""Thousands of small independent means in one call, against a loop."""

import time
from collections.abc import Callable

import numpy as np
import torch
from pyriemann.geometry.mean import mean_riemann
from scipy.spatial.transform import Rotation

from experiments.harness import Experiment, seconds
from experiments.workloads import TOLERANCE
from torchriem import karcher_mean
from torchriem.manifolds import SPD, SpecialOrthogonal
from torchriem.stats import point_cloud


def numpy_rotation_mean(points: np.ndarray) -> np.ndarray:
    """Unit-step flow from the chordal mean, vectorised over one problem's points."""
    rotations = Rotation.from_matrix(points)
    mean = rotations.mean()
    while 2**0.5 * np.linalg.norm(step := (mean.inv() * rotations).as_rotvec().mean(0)) > TOLERANCE:
        mean = mean * Rotation.from_rotvec(step)
    return mean.as_matrix()


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    peers: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
        "SPD(3)": ("pyRiemann", lambda points: mean_riemann(points, tol=TOLERANCE)),
        "SO(3)": ("NumPy and SciPy flow", numpy_rotation_mean),
    }
    for (name, (peer, loop_body)), manifold in zip(
        peers.items(), (SPD(), SpecialOrthogonal()), strict=True
    ):
        centres = manifold.random(config.means, 3, 3, dtype=torch.float64)
        points = (
            point_cloud(centres, config.points, config.radius, manifold)
            .transpose(0, 1)
            .contiguous()
        )
        (ours,) = seconds(
            lambda x=points, m=manifold: karcher_mean(x, m, dim=1, tol=TOLERANCE), budget=2
        )
        start = time.perf_counter()
        looped = torch.from_numpy(np.stack([loop_body(problem) for problem in points.numpy()]))
        theirs = time.perf_counter() - start
        difference = manifold.dist(
            looped, karcher_mean(points, manifold, dim=1, tol=TOLERANCE)
        ).max()
        rows.append(
            [
                name,
                peer,
                f"{ours:.2f} s",
                f"{theirs:.1f} s",
                f"{theirs / ours:.0f}x",
                f"{difference:.0e}",
            ]
        )
    experiment.table(["Space", "Loop over", "Ours", "Loop", "Ratio", "Largest difference"], rows)


if __name__ == "__main__":
    main()
