"""What each part of ChartNet is worth, by cross-validation within the nine sets' training parts."""

import numpy as np
import yaml

from experiments.harness import ROOT, Experiment
from experiments.no_tuning import is_tested


def main() -> None:
    experiment, sets = Experiment(__file__, __doc__), {}
    config = experiment.config
    nine = yaml.safe_load((ROOT / "configs/experiments/no_tuning.yaml").read_text())
    for name, settings in nine["classification"].items():
        arrays = experiment.arrays(name)
        rows = np.flatnonzero(~is_tested(arrays, settings.get("test_groups")))
        rows = np.sort(np.random.default_rng(0).permutation(rows)[: config.most_samples])
        keys = ("X", "y", "groups") if "groups" in arrays and name not in config.known else "Xy"
        sets[name.split("_")[0]] = {"source": tuple(arrays[key][rows] for key in keys)}
    models = {
        label: variant | {"model": {"name": "chartnet"} | variant.get("model", {})}
        for label, variant in config.variants.items()
    }
    scores = experiment.compared(sets, models, settings={"split": {"folds": config.folds}}).scores
    table = np.array([[scores[name, label].mean() for name in sets] for label in models])
    experiment.table(
        ["Network", *sets, "**Mean**"],
        [
            [label, *(f"{score:.1f}" for score in (*row, row.mean()))]
            for label, row in zip(models, table, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
