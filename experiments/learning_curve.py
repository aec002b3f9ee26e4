"""The error on polarimetric radar as the training set grows past what exact kernels can take."""

import numpy as np

from experiments.benchmarks import window_means
from experiments.harness import Experiment, log_ticks, panels
from torchriem import SPDClassifier


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    scene, counts = experiment.arrays("flevoland_scene"), experiment.config.samples
    x, y = window_means(scene, [[13, 0, 0]]), scene["y"][scene["y"] > 0]
    order = np.random.default_rng(0).permutation(len(y))
    tested = order[max(counts) :]
    # `auto` gives up its kernels on large sets, so they are those that it picks for a small one.
    some = order[: experiment.config.exact]
    blend = SPDClassifier(random_state=0).fit(x[some], y[some]).model_.choices["model.blend"]
    models = {
        "Kernels": {"model": {"name": "auto", "blend": blend}},
        "ChartNet, solved": {"model": {"name": "chartnet", "options": {"solve_only": True}}},
        "ChartNet": "chartnet",
    }
    sets = {}
    for count in counts:
        rows = np.concatenate([order[:count], tested])
        sets[f"{count:,}"] = {"source": (x[rows], y[rows]), "test": np.arange(len(rows)) >= count}
        if count > experiment.config.exact:
            fewer = blend | {"landmarks": experiment.config.landmarks}
            sets[f"{count:,}"]["models"] = {"Kernels": {"model": {"name": "auto", "blend": fewer}}}
    result = experiment.compared(sets, models)
    errors = {k: [100 - result.scores[name, k].mean() for name in sets] for k in models}
    experiment.table(
        ["Training samples", *models, "ChartNet's fit"],
        [
            [name, *(f"{errors[label][k]:.2f}" for label in models), f"{seconds:.0f} s"]
            for k, name in enumerate(sets)
            for seconds in [result.seconds[name, "ChartNet"].mean()]
        ],
    )
    figure, (panel,) = panels(1, 1, "Test error on Flevoland's pixels", 4.2)
    for label, marker in zip(models, "os^", strict=True):
        panel.plot(counts, errors[label], marker=marker, label=label)
    log_ticks(panel.xaxis, counts)
    panel.set(xlabel="Training samples", ylabel="Error (%)", ylim=(0, None))
    experiment.figure(figure)


if __name__ == "__main__":
    main()
