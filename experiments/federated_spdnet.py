"""An SPDNet with each subject as a client, against centralised training, and under privacy."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from experiments.harness import BASELINE, Experiment, mean_and_spread, panels
from torchriem.cli import main as command


def run(name: str, config: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        file, out = Path(scratch) / "config.yaml", Path(scratch) / "run"
        file.write_text(yaml.safe_dump(config))
        assert command([name, str(file), "--out", str(out), "--quiet"]) == 0
        return json.loads((out / "metrics.json").read_text())


def variants(
    own: dict[str, Any], epsilons: list[float], seed: int
) -> dict[str, tuple[str, dict[str, Any]]]:
    decay = {"weight_decay": own["weight_decay"]}
    runs = {
        "Centralised": ("train", {"preprocessing": {"whiten": False}, "training": decay}),
        "FedAvg": ("federate", {"federation": own["federation"] | decay}),
    }
    for epsilon in epsilons:
        federation = own["private_federation"] | {
            "algorithm": "prifed",
            "lr": own["private_lr"][epsilon],
        }
        privacy = {"epsilon": epsilon, "noise_seed": seed}
        runs[f"PriFed, epsilon {epsilon}"] = (
            "federate",
            {"federation": federation, "privacy": privacy, "public": own["public"]},
        )
    for epsilon in epsilons:
        privacy = {"epsilon": epsilon, "noise_seed": seed}
        sections = {"model": "auto", "privacy": privacy, "public": own["public"]}
        runs[f"Private `auto`, epsilon {epsilon}"] = ("federate", sections)
    return runs


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, columns = experiment.config, []
    title = f"Federated against centralised SPDNet training, mean of {config.seeds} seeds"
    figure, axes = panels(1, 2, title)
    for (name, own), panel in zip(config.sets.items(), axes, strict=True):
        results: dict[str, list[dict[str, Any]]] = {}
        for seed in range(config.seeds):
            shared = {
                "data": str(experiment.data_file(name).resolve()),
                "seed": seed,
                "split": own["split"],
            }
            for label, (kind, sections) in variants(own, config.epsilons, seed).items():
                results.setdefault(label, []).append(run(kind, shared | sections))
        columns.append(
            [mean_and_spread((m["test_accuracy"] for m in runs), 100) for runs in results.values()]
        )
        for label, runs in results.items():
            if label == "Centralised":
                final = 100 * np.mean([m["test_accuracy"] for m in runs])
                panel.axhline(final, label="Centralised, final accuracy", **BASELINE)
            elif "auto" not in label:  # which has one round
                curve = np.mean(
                    [[record["test_accuracy"] for record in m["history"]] for m in runs], 0
                )
                panel.plot(
                    range(1, len(curve) + 1), 100 * curve, label=label.replace("epsilon", "ε =")
                )
        panel.set(
            title=f"The {name.split('_')[0]} set, {len(runs[0]['clients'])} subjects as clients",
            xlabel="Communication round",
            ylabel="Accuracy on unseen subjects (%)",
        )
    experiment.table(
        ["Training", *(name.split("_")[0] for name in config.sets)],
        zip(results, *columns, strict=True),
    )
    experiment.figure(figure)


if __name__ == "__main__":
    main()
