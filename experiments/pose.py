"""The MAP pose on SE(3) from five landmarks."""

import torch

from experiments.harness import Experiment, panels
from torchriem.manifolds import SpecialEuclidean
from torchriem.stats import map_pose

METHODS = {"newton": "Newton", "cg": "Conjugate gradient", "gradient": "Gradient descent"}


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
    poses = SpecialEuclidean()
    figure, (panel,) = panels(1, 1, "MAP pose on SE(3): Newton against first-order methods")
    rows = []
    truth = poses.random(config.scenes, 4, 4, dtype=torch.float64)
    landmarks = config.landmark_spread * torch.randn(
        config.scenes, config.landmarks, 3, dtype=truth.dtype
    )
    rotation, translation = poses.unpack_tensor(truth)
    seen = landmarks @ rotation.mT + translation[:, None] + torch.randn_like(landmarks)
    prior = poses.expmap(truth, poses.tangent_normal(truth, config.prior_error))
    for method, label in METHODS.items():
        solution = map_pose(landmarks, seen, prior, prior_std=config.prior_std, method=method)
        errors = (f"{poses.dist(pose, truth).median():.2f}" for pose in (prior, solution.point))
        rows.append(
            [method, f"{solution.iterations.median()} ({solution.iterations.max()})", *errors]
        )
        typical = solution.iterations.argsort()[config.scenes // 2]
        panel.semilogy(
            solution.history[: solution.iterations[typical] + 1, typical], "o-", label=label
        )
    panel.set(
        title="Each method in the scene where it takes its median number of steps",
        xlabel="Iteration",
        ylabel="Gradient norm",
    )
    experiment.table(["Method", "Steps: median (most)", "Prior's error", "Estimate's error"], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
