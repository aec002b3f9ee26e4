"""The private Fréchet mean of SPD matrices that several clients hold, against epsilon."""

import numpy as np
import torch

from experiments.federated_kpca import point_on
from experiments.harness import Experiment, log_ticks, mean_and_spread, panels
from torchriem import karcher_mean
from torchriem.federated import simulate
from torchriem.manifolds import SPD
from torchriem.stats import point_cloud


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, space, rows = experiment.config, SPD(), []
    figure, (panel,) = panels(1, 1, f"Private Fréchet mean across {len(config.sizes)} clients")
    start = torch.eye(config.n, dtype=torch.float64)
    common = space.expmap(start, space.tangent_normal(start, 0.3))
    centres = point_cloud(common, len(config.sizes), config.client_radius, space)
    clients = [
        (point_cloud(centre, size, config.radius, space),)
        for centre, size in zip(centres, config.sizes, strict=True)
    ]
    exact = karcher_mean(torch.cat([points for (points,) in clients]))
    for name, options in config.methods.items():
        errors = np.zeros((len(config.epsilons), config.trials))
        for index, trial in np.ndindex(errors.shape):
            model = point_on(space, start)
            simulate(
                model, clients, lambda own, x: space.dist2(own[0], x).mean(), algorithm="prifed",
                epsilon=config.epsilons[index], seed=trial, noise_seed=trial,
                **config.settings | options,
            )  # fmt: skip
            errors[index, trial] = space.dist(model[0].detach(), exact)
        rows.append([name, *(mean_and_spread(own, digits=3) for own in errors)])
        panel.errorbar(config.epsilons, errors.mean(1), errors.std(1), marker="o", label=name)
    log_ticks(panel.xaxis, config.epsilons)
    log_ticks(panel.yaxis, [0.01, 0.02, 0.04, 0.08])
    panel.set(
        title=f"Mean ± deviation over {config.trials} trials",
        xlabel="Privacy budget ε (smaller is more private)",
        ylabel="Geodesic distance to the\nexact mean of the pooled data",
    )
    experiment.table(["Clients", *(f"epsilon {e}" for e in config.epsilons)], rows)
    experiment.figure(figure, legend_columns=2)


if __name__ == "__main__":
    main()
