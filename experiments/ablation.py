"""What each part of ChartNet is worth, by cross-validation within the nine sets' training parts."""

import numpy as np
import yaml

from experiments.few_trials import ranks_in_class
from experiments.harness import ROOT, Experiment
from experiments.no_tuning import is_tested


def main() -> None:
    experiment, sets = Experiment(__file__, __doc__), {}
    config = experiment.config
    nine = yaml.safe_load((ROOT / "configs/experiments/no_tuning.yaml").read_text())
    few = {}
    for name, settings in nine["classification"].items():
        arrays, label = experiment.arrays(name), name.split("_")[0]
        rows = np.flatnonzero(~is_tested(arrays, settings.get("test_groups")))
        keys = [key for key in ("X", "y", "groups") if key in arrays]
        some = np.sort(np.random.default_rng(0).permutation(rows)[: config.most_samples])
        sets[label] = {"source": tuple(arrays[key][some] for key in keys), "split": config.split}
        if name in config.first_trials:
            count, source = config.first_trials[name], tuple(arrays[key][rows] for key in keys)
            given = {"source": source, "test": ranks_in_class(*source[1:]) >= count}
            if name in config.known:
                sets[label] = given
            else:
                few[f"{label}, {count} trials"] = given | {"within_groups": True}
    models = {
        label: variant | {"model": {"name": "chartnet"} | variant.get("model", {})}
        for label, variant in config.variants.items()
    }
    scores = experiment.compared(sets | few, models).scores
    lines = []
    for label in models:
        row, last = ([scores[name, label].mean() for name in part] for part in (sets, few))
        lines.append([label, *(f"{score:.1f}" for score in (*row, np.mean(row), *last))])
    experiment.table(["Network", *sets, "**Mean**", *few], lines)


if __name__ == "__main__":
    main()
