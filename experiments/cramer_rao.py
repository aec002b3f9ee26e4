"""Estimators of a complex Student t scatter matrix, against the Cramér-Rao bound."""

import torch
from torch import Tensor

from experiments.harness import BASELINE, Experiment, log_ticks, panels
from torchriem.manifolds import SPD
from torchriem.stats import covariance, cramer_rao_bound, sample_elliptical


def shape_of(x: Tensor) -> Tensor:
    return x / (torch.linalg.slogdet(x)[1] / x.shape[-1]).exp()[..., None, None]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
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
    figure, (panel,) = panels(1, 1, "Shape of a Student t scatter matrix: error against the bound")
    labels = {"Sample covariance": "o-", "Tyler's estimator": "s-", "Student t estimator": "^-"}
    for (label, style), column in zip(labels.items(), table.T, strict=False):
        panel.plot(config.sizes, column, style, label=label)
    panel.plot(config.sizes, table[:, -1], label="Cramér-Rao bound", **BASELINE)
    log_ticks(panel.xaxis, config.sizes)
    log_ticks(panel.yaxis, [0.03, 0.1, 0.3, 1, 3])
    panel.set(
        xlabel="Number of samples",
        ylabel="Mean squared affine-invariant\ndistance to the true shape",
    )
    rows = [
        [size, f"{row[-1]:.3g}", *(f"{error / row[-1]:.2f}" for error in row[:-1])]
        for size, row in zip(config.sizes, errors, strict=True)
    ]
    experiment.table(["Samples", "Bound", *(f"{name} / bound" for name in estimators)], rows)
    experiment.figure(figure, legend_columns=4)


if __name__ == "__main__":
    main()
