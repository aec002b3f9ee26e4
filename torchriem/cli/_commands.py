"""From parsed arguments to calls of the library."""

import importlib.metadata
import platform
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from torchriem import training
from torchriem._runs import files, read_config, with_full_path, with_overrides
from torchriem._version import __version__
from torchriem.data import load
from torchriem.data.internal import EventsNeededError, digit_descriptors
from torchriem.federated import QuorumError
from torchriem.federated.internal import FederatedConfig, run_federation, write_app
from torchriem.linalg import backend
from torchriem.linalg.internal import available_backends
from torchriem.privacy import BudgetExhaustedError
from torchriem.training import DivergenceError
from torchriem.training.internal import (
    Config,
    TrainingConfig,
    calibrate_file,
    export_file,
    is_first_rank,
    joined,
    predict_file,
    run,
    summary,
    task_named,
)

RUN_ERRORS = (BudgetExhaustedError, DivergenceError, QuorumError)
_PACKAGES = ("torch", "geoopt", "numpy", "scipy", "scikit-learn")
_EXTRAS = (
    "matplotlib", "h5py", "mne", "openpyxl", "rasterio", "dp-accounting", "flwr", "onnxscript",
    "onnxruntime",
)  # fmt: skip


def _overrides(arguments: Namespace) -> dict[str, Any]:
    return {
        key: value
        for key, value in vars(arguments).items()
        if "." in key or key in ("seed", "task", "permutations")
    }


def _settings(arguments: Namespace) -> tuple[dict[str, Any], object]:
    """The config's values under the flags', and what to call them in an error."""
    if name := vars(arguments).get("model.name"):
        vars(arguments)["model.name"] = with_full_path(name)
    source, stored = arguments.source, arguments.out / files.CONFIG
    overrides = _overrides(arguments)
    if source is not None and source.suffix.lower() in (".yaml", ".yml"):
        return with_overrides(read_config(source), overrides), source
    if source is not None:
        overrides["data.path"] = str(source.expanduser().resolve())
    values = read_config(stored) if arguments.resume and stored.exists() else {}
    return with_overrides(values, overrides), "options"


def _summarise(task: str, metrics: dict[str, Any], out: Path | None) -> None:
    for line in summary(task, metrics):
        print(line)
    if metrics.get("stopped_early"):
        print(f"stopped after {metrics['rounds']} rounds: {metrics['stopped_early']}")
    if metrics.get("noise_is_secret") is False:
        print("not private: privacy.noise_seed makes the noise known")
    elif metrics.get("epsilon") is not None:
        print(f"no client has spent more than epsilon {metrics['epsilon']:.3g}")
    if out is not None:
        print(f"wrote {out / files.MODEL}")
        if (out / files.REPORT).exists():
            print(f"the report is {out / files.REPORT}")


def demo(arguments: Namespace) -> None:
    # Clean images need less regularisation than the recordings that the default suits.
    config = Config(training=TrainingConfig(weight_decay=3e-4))
    with tempfile.TemporaryDirectory() as scratch:
        metrics = run(config, arguments.out or Path(scratch), dataset=digit_descriptors())
    _summarise(config.task, metrics, arguments.out)


def train(arguments: Namespace) -> None:
    config = Config.parse(*_settings(arguments))
    with joined(arguments.init_method, arguments.timeout, config.training.device):
        metrics = run(config, arguments.out, resume=arguments.resume, progress=not arguments.quiet)
        if is_first_rank():
            _summarise(config.task, metrics, arguments.out)


def compare(arguments: Namespace) -> None:
    keys = "seeds", "score", "reference", "within_groups", "jobs", "threads"
    result = training.compare(
        arguments.sources,
        [entry.strip() for entry in arguments.models.split(",")],
        arguments.out,
        settings=with_overrides({}, _overrides(arguments)),
        progress=not arguments.quiet,
        **{key: getattr(arguments, key) for key in keys},
    )
    print(f"{result}\n\nwrote the table to {arguments.out / 'comparison.md'}, .csv and .json")
    if failed := dict.fromkeys(label for _, label in result.failures):
        raise ValueError(f"{', '.join(failed)} failed; the same command tries those fits again")


def _data_options(arguments: Namespace) -> dict[str, Any]:
    given = {k: v for k, v in vars(arguments).items() if k.startswith("data.") and v is not None}
    return {key.removeprefix("data."): value for key, value in given.items()}


def inspect(arguments: Namespace) -> None:
    is_numeric = task_named(arguments.task or "classification").is_numeric
    try:
        dataset = load(arguments.source, numeric_y=is_numeric, **_data_options(arguments))
    except EventsNeededError as recording:
        print(str(recording).replace(". It", ".\nIt").replace(". Cut", ".\nCut") + ".")
        return
    print(dataset.describe(), *(f"note: {note}" for note in dataset.notes), sep="\n")


def predict(arguments: Namespace) -> None:
    paths, options = (arguments.model, arguments.source, arguments.out), _data_options(arguments)
    count = predict_file(
        *paths, arguments.adapt, options, arguments.verbatim, arguments.factory,
        step=arguments.step, abstain=arguments.abstain, coverage=arguments.coverage,
    )  # fmt: skip
    print(f"wrote {count} predictions to {arguments.out}")


def calibrate(arguments: Namespace) -> None:
    paths, options = (arguments.model, arguments.source, arguments.out), _data_options(arguments)
    trials = calibrate_file(*paths, not arguments.unlabelled, options, arguments.factory)
    kind = "unlabelled" if trials.y is None else "labelled"
    print(f"wrote {arguments.out}, calibrated on {len(trials)} {kind} samples")


def export(arguments: Namespace) -> None:
    paths, options = (arguments.model, arguments.source, arguments.out), _data_options(arguments)
    export_file(*paths, options, arguments.factory)
    print(f"wrote {arguments.out}")


def federate(arguments: Namespace) -> None:
    config = FederatedConfig.parse(*_settings(arguments))
    metrics = run_federation(config, arguments.out, arguments.resume, not arguments.quiet)
    _summarise(config.task, metrics, arguments.out)


def flower_app(arguments: Namespace) -> None:
    write_app(FederatedConfig.parse(read_config(arguments.source), arguments.source), arguments.out)
    print(f"wrote a Flower app to {arguments.out}")


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def info(arguments: Namespace) -> None:
    facts = {
        "torchriem": __version__,
        "backend": f"{backend()} (available: {', '.join(available_backends())})",
        "threads": torch.get_num_threads(),
        "cuda": "available" if torch.cuda.is_available() else "not available",
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
    }
    for name, fact in (facts | {name: _version(name) for name in _PACKAGES + _EXTRAS}).items():
        print(f"{name:<14}{fact}")
