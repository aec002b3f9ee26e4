"""Test accuracy on the real sets: the tangent space, spd_learn, and ours by kind of batch norm."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from experiments.harness import Experiment, mean_and_spread
from experiments.workloads import peer_network
from torchriem.data import load
from torchriem.training import train

OURS = {
    "Ours, defaults": {},
    "Ours, one-step batch norm": {"model": {"batch_norm": True, "steps": 1, "detach_mean": True}},
    "Ours, exact batch norm": {"model": {"batch_norm": True}},
}


def prepared(path: Path, test_groups: list[int], ridge: float) -> tuple[Any, ...]:
    """The peers get the rescaling and the ridge that they need, fitted on the training groups."""
    data = load(path)
    x = data.X.double().numpy()
    test = np.isin(data.groups, range(test_groups[0], test_groups[1] + 1))
    levels = np.trace(x, axis1=1, axis2=2) / x.shape[-1]
    x = (x + ridge * levels[:, None, None] * np.eye(x.shape[-1])) / np.exp(
        np.log(levels[~test]).mean()
    )
    return x[~test], data.y[~test], x[test], data.y[test]


def tangent_space(x: np.ndarray, y: np.ndarray, x_test: np.ndarray, y_test: np.ndarray) -> float:
    return (
        make_pipeline(TangentSpace(), LogisticRegression(max_iter=2000))
        .fit(x, y)
        .score(x_test, y_test)
    )


def trained_peer(
    x: torch.Tensor, y: torch.Tensor, settings: dict[str, Any], seed: int, batch_norm: bool
) -> torch.nn.Module:
    torch.manual_seed(seed)
    model = peer_network(settings["peer_dims"], int(y.max()) + 1, batch_norm, torch.float64)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, settings["peer_epochs"])
    for _ in range(settings["peer_epochs"]):
        for batch in torch.randperm(len(x)).tensor_split(max(1, round(len(x) / 64))):
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch]).backward()
            optimizer.step()
        schedule.step()
    return model.eval()


def spd_learn(
    arrays: tuple[Any, ...], settings: dict[str, Any], seed: int, batch_norm: bool
) -> float:
    x, y, x_test, y_test = map(torch.from_numpy, arrays)
    model = trained_peer(x, y, settings, seed, batch_norm)
    return (model(x_test).argmax(1) == y_test).double().mean().item()


def ours(path: Path, test_groups: list[int], seed: int, **sections: Any) -> dict[str, Any]:
    config = {
        "data": str(path),
        "seed": seed,
        "split": {"test_groups": "{}-{}".format(*test_groups)},
    }
    with tempfile.TemporaryDirectory() as folder:
        return train(config | sections, folder, progress=False)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    seeds, columns = range(experiment.config.seeds), []
    for name, settings in experiment.config.sets.items():
        path, groups = experiment.data_file(name), settings["test_groups"]
        arrays = prepared(path, groups, settings["ridge"])
        column = [f"{100 * tangent_space(*arrays):.1f}"]
        for batch_norm in (False, True):
            column.append(
                mean_and_spread((spd_learn(arrays, settings, s, batch_norm) for s in seeds), 100)
            )
        for sections in OURS.values():
            runs = [ours(path, groups, seed, **sections) for seed in seeds]
            column.append(mean_and_spread((run["test_accuracy"] for run in runs), 100))
        columns.append(column)
    methods = [
        "Tangent space, logistic regression",
        "spd_learn",
        "spd_learn, its batch norm",
        *OURS,
    ]
    header = [
        "Method",
        *(
            f"{name.split('_')[0]}, groups {'{}-{}'.format(*own['test_groups'])}"
            for name, own in experiment.config.sets.items()
        ),
    ]
    experiment.table(header, zip(methods, *columns, strict=True))


if __name__ == "__main__":
    main()
