"""The model auto from the clients' sums, against auto on the pooled data."""

import time
import warnings

import numpy as np

from experiments.harness import Experiment
from experiments.no_tuning import parts
from torchriem import SPDClassifier, federated


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    warnings.simplefilter("ignore")  # notes on singular sets
    rows, scores = [], []
    for name, test_groups in experiment.config.sets.items():
        (x, y, groups), test = parts(experiment.arrays(name), test_groups)
        clients, start = [(x[groups == g], y[groups == g]) for g in np.unique(groups)], time.time()
        model = federated.fit(clients)
        seconds, pooled = time.time() - start, SPDClassifier(random_state=0).fit(x, y, groups)
        scores.append([100 * (own.predict(test[0]) == test[1]).mean() for own in (pooled, model)])
        costs = model.choices["exchanges"], f"{seconds:.0f} s"
        rows.append([name.split("_")[0], len(clients), *np.round(scores[-1], 1), *costs])
    rows.append(["**Mean**", "", *np.mean(scores, 0).round(1), "", ""])
    experiment.table(["Set", "Clients", "Pooled", "Federated", "Exchanges", "Fit"], rows)


if __name__ == "__main__":
    main()
