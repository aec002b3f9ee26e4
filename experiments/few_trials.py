"""One subject's first few trials of each class, beside pyRiemann's tangent space."""

import numpy as np

from experiments.harness import Experiment, cell
from experiments.no_tuning import Peer

MODELS = {"Tangent": Peer("logistic"), "ChartNet": "chartnet", "`auto`": "auto"}


def ranks_in_class(y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """How many earlier trials have the same subject and class."""
    cells = np.unique(np.stack([groups, y]), axis=1, return_inverse=True)[1].ravel()
    ranks = np.zeros(len(y), int)
    for each in range(cells.max() + 1):
        ranks[cells == each] = np.arange((cells == each).sum())
    return ranks


def main() -> None:
    experiment, sets = Experiment(__file__, __doc__), {}
    for name, counts in experiment.config.trials.items():
        arrays = experiment.arrays(name)
        x, y, groups = (arrays[key] for key in ("X", "y", "groups"))
        for count in counts:
            is_later = ranks_in_class(y, groups) >= count
            has_more = np.isin(groups, groups[is_later])
            source = x[has_more], y[has_more], groups[has_more]
            sets[f"{name.split('_')[0]}, {count}"] = {"source": source, "test": is_later[has_more]}
    scores = experiment.compared(sets, MODELS, within_groups=True).scores
    rows = [[name, *(cell(scores[name, label]) for label in MODELS)] for name in sets]
    means = (cell(np.mean([scores[name, label] for name in sets], 0)) for label in MODELS)
    experiment.table(["Set, trials of each class", *MODELS], [*rows, ["**Mean**", *means]])


if __name__ == "__main__":
    main()
