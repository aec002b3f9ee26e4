"""Error against epsilon for the private Fréchet mean and the private leading eigenvector."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.federated_kpca import point_on
from experiments.harness import Experiment, log_ticks, mean_and_spread, panels
from torchriem import karcher_mean, privacy
from torchriem.manifolds import SPD, Manifold, Projective
from torchriem.stats import point_cloud


def frechet_problem(size: int, n: int) -> tuple[Manifold, Tensor, Tensor, Tensor, Any]:
    identity = torch.eye(n, dtype=torch.float64)
    points = point_cloud(
        SPD().expmap(identity, SPD().tangent_normal(identity, 0.2)), size, 1.0, SPD()
    )
    return (
        SPD(),
        points,
        identity,
        karcher_mean(points),
        lambda m, x: SPD().dist2(m[0], x).mean() / 2,
    )


def eigenvector_problem(size: int, n: int) -> tuple[Manifold, Tensor, Tensor, Tensor, Any]:
    rows = torch.randn(size, n, dtype=torch.float64)
    rows[:, 0] *= 4
    rows = torch.nn.functional.normalize(rows)
    best = torch.linalg.eigh(rows.T @ rows)[1][:, -1]
    start = Projective().projx(torch.ones_like(rows[0]))
    return Projective(), rows, start, best, lambda m, x: -(x @ m[0]).square().mean()


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    heading = f"Error of the private optimizers, mean ± deviation over {config.trials} trials"
    figure, axes = panels(1, 2, heading, sharey=True)
    rate, steps, length = config.sample_rate, config.steps, config.epoch_length
    optimizers = {
        "DP-RSGD": (
            privacy.DPRSGD,
            lambda e: privacy.noise_multiplier(rate, e, steps, config.delta),
            {},
        ),
        "DP-RSVRG": (
            privacy.DPRSVRG,
            lambda e: privacy.DPRSVRG.calibrate(rate, e, steps, config.delta, length),
            {"epoch_length": length},
        ),
    }
    problems = {
        "Fréchet mean": frechet_problem(config.size, config.spd_size),
        "Leading eigenvector": eigenvector_problem(config.size, config.dimension),
    }
    for (title, (manifold, data, start, best, loss)), panel in zip(
        problems.items(), axes, strict=True
    ):
        for name, (build, calibrate, extra) in optimizers.items():
            errors = np.zeros((len(config.epsilons), config.trials))
            for index, trial in np.ndindex(errors.shape):
                model, noise = point_on(manifold, start), calibrate(config.epsilons[index])
                optimizer = build(
                    model,
                    loss,
                    (data,),
                    lr=config.lr,
                    sample_rate=rate,
                    noise_multiplier=noise,
                    noise_seed=trial,
                    **extra,
                )
                for _ in range(steps):
                    optimizer.step()
                errors[index, trial] = manifold.dist(model[0].detach(), best)
            rows.append([title, name, *(mean_and_spread(own, digits=3) for own in errors)])
            panel.errorbar(config.epsilons, errors.mean(1), errors.std(1), marker="o", label=name)
        log_ticks(panel.xaxis, config.epsilons)
        log_ticks(panel.yaxis, [0.003, 0.01, 0.03, 0.1])
        panel.set(title=title, xlabel="Privacy budget ε (smaller is more private)")
    axes[0].set(ylabel="Geodesic distance to the\nexact, non-private answer")
    experiment.table(["Problem", "Optimizer", *(f"epsilon {e}" for e in config.epsilons)], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
