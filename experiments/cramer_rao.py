"""Estimators of a complex Student t scatter matrix, against the Cramér-Rao bound."""

import torch
from torch import Tensor

from experiments.harness import Experiment, panels
from torchriem.manifolds import SPD
from torchriem.stats import covariance, cramer_rao_bound, sample_elliptical


def shape_of(x: Tensor) -> Tensor:
    return x / (torch.linalg.slogdet(x)[1] / x.shape[-1]).exp()[..., None, None]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, (figure, (panel,)) = experiment.config, panels(1, 1)
    scatter = SPD().random(config.n, config.n, dtype=torch.complex128)
    estimators = {"sample": {}, "tyler": {"tol": 1e-6}, "student": {"df": config.df, "tol": 1e-6}}
    errors = []
    for size in config.sizes:
        signals = sample_elliptical(scatter.expand(config.trials, -1, -1), size, df=config.df)
        estimates = [
            covariance(signals, name, assume_centered=True, **options)
            for name, options in estimators.items()
        ]
        bound = cramer_rao_bound(config.n, size, df=config.df, is_complex=True, shape=True)
        errors.append(
            [SPD().dist2(shape_of(scatter), shape_of(x)).mean().item() for x in estimates] + [bound]
        )
    table = torch.tensor(errors)
    panel.loglog(config.sizes, table[:, :-1], "o-", label=list(estimators))
    panel.loglog(config.sizes, table[:, -1], "k--", label="bound")
    panel.set(xlabel="samples", ylabel="mean squared distance of the shape")
    panel.legend()
    rows = [
        [size, f"{row[-1]:.3g}", *(f"{error / row[-1]:.2f}" for error in row[:-1])]
        for size, row in zip(config.sizes, errors, strict=True)
    ]
    experiment.table(["Samples", "Bound", *(f"{name} / bound" for name in estimators)], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
