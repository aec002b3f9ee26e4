"""The private Fréchet mean of SPD matrices that several clients hold, against epsilon."""

import numpy as np
import torch

from experiments.federated_kpca import point_on
from experiments.harness import Experiment, mean_and_spread, panels
from torchriem import karcher_mean
from torchriem.federated import simulate
from torchriem.manifolds import SPD
from torchriem.stats import point_cloud


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, (figure, (panel,)), space, rows = experiment.config, panels(1, 1), SPD(), []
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
    panel.set(xscale="log", yscale="log", xlabel="epsilon", ylabel="distance to the pooled mean")
    panel.legend(fontsize="small")
    experiment.table(["Clients", *(f"epsilon {e}" for e in config.epsilons)], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
