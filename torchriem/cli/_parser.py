"""The command line's grammar. An option whose `dest` has a dot overrides that config key."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from torchriem._version import __version__


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _bands(text: str) -> list[str | list[str]]:
    return [band.split("-") if "-" in band else band for band in text.split(",")]


def _add_data_options(parser: argparse.ArgumentParser, with_signals: bool) -> None:
    group = parser.add_argument_group("reading data")

    def add(name: str, metavar: str | None, description: str, **options: object) -> None:
        key = "data." + name.replace("-", "_")
        if metavar:
            options["metavar"] = metavar
        group.add_argument(f"--{name}", dest=key, help=description, default=None, **options)  # type: ignore[arg-type]

    add("x", "NAME", "the variable that holds the covariances or signals")
    add("y", "NAME", "the variable or column that holds the labels; for regression, one or A,B,...")
    add("groups", "NAME", "the variable or column that holds the groups")
    add("labels", "FILE", "a CSV of labels or groups", type=_absolute)
    add("kind", None, "what the data holds", choices=["covariances", "signals"])
    add("sample-axis", None, "the axis of the samples", choices=["first", "last"])
    add("channels-last", None, "signals are time by channels", action="store_true")
    add("encoding", "NAME", "the code page of text files, such as cp1252")
    add("decimal", "MARK", "the decimal mark of text files", choices=[".", ","])
    add("sfreq", "HZ", "the sampling rate, if the file does not state it")
    if with_signals:
        add("split", "NAME", "the variable or column that marks the test samples")
        add("sample-weight", "NAME", "the variable or column that weighs the samples")
        add(
            "bands",
            "HZ,...",
            "a filter bank: centres (13,17,21) or ranges (8-12,12-30)",
            type=_bands,
        )
        add("estimator", "NAME", "sample, ledoit-wolf, oas or tyler")


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", type=Path, metavar="CONFIG.yaml|DATA")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the run's folder")
    parser.add_argument(
        "--data", dest="data.path", type=_absolute, metavar="DATA", help="replaces the config's"
    )
    parser.add_argument(
        "--model", dest="model.name", metavar="NAME",
        help="spdnet (the default), auto, tangent; for signals also tsmnet, tensorcspnet, matt, "
        "eegspdnet, phasespdnet, green; or your own as file.py:function",
    )  # fmt: skip
    parser.add_argument("--task", metavar="NAME", help="classification (the default) or regression")
    parser.add_argument("--seed", type=int, metavar="N")
    parser.add_argument(
        "--test-groups", dest="split.test_groups", metavar="9,10", help="or a range, 9-12"
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="continue the run in DIR, also with more epochs or rounds",
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    _add_data_options(parser, with_signals=True)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("torchriem", description="SPD networks on covariance data.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str) -> argparse.ArgumentParser:
        # An abbreviation that works today would break when a later option shares its prefix.
        return commands.add_parser(
            name, help=description, description=description, allow_abbrev=False
        )

    demo = command("demo", "Train on scikit-learn's handwritten digits.")
    demo.add_argument("--out", type=Path, metavar="DIR", help="keep the run there")

    train = command("train", "Train and test a model.")
    _add_run_options(train)
    train.add_argument("--epochs", dest="training.epochs", type=int, metavar="N")
    train.add_argument(
        "--folds", dest="split.folds", type=int, metavar="K", help="also cross-validate"
    )
    train.add_argument(
        "--patience", dest="training.patience", type=int, metavar="N", help="stop early"
    )
    train.add_argument(
        "--adapt", dest="preprocessing.adapt", action="store_true", default=None,
        help="adapt to each group from its unlabelled samples, test groups included",
    )  # fmt: skip
    train.add_argument(
        "--adapt-balanced", dest="preprocessing.adapt", action="store_const", const="balanced",
        help="the same, where each group has the classes in their training shares",
    )  # fmt: skip
    train.add_argument(
        "--front-end", dest="model.front_end", metavar="STEPS",
        help="what signals pass through, such as bands:8-30+delays:3x2 or xdawn:3",
    )  # fmt: skip
    train.add_argument(
        "--init-method", metavar="URL", help="the ranks' rendezvous, such as file:///..."
    )
    train.add_argument(
        "--timeout", type=float, default=300, metavar="S", help="how long to wait for a rank"
    )

    predict = command("predict", "Write a model's predictions to a CSV.")
    predict.add_argument("model", type=Path, metavar="MODEL.pt")
    predict.add_argument("source", type=Path, metavar="DATA")
    predict.add_argument("--out", type=Path, required=True, metavar="FILE.csv")
    predict.add_argument(
        "--adapt", action="store_true", help="adapt to each group from its unlabelled samples"
    )
    predict.add_argument(
        "--adapt-balanced", dest="adapt", action="store_const", const="balanced",
        help="the same, where each group has the classes in their training shares",
    )  # fmt: skip
    predict.add_argument(
        "--verbatim", action="store_true", help="do not guard labels against spreadsheets"
    )
    predict.add_argument(
        "--model", dest="factory", metavar="FILE.py:FUNCTION", help="what builds your own network"
    )
    _add_data_options(predict, with_signals=False)

    federate = command(
        "federate", "Train across the data's groups as federated clients, in one process."
    )
    _add_run_options(federate)
    federate.add_argument("--rounds", dest="federation.rounds", type=int, metavar="N")

    flower = command("flower-app", "Write a Flower app that runs a federated config.")
    flower.add_argument("source", type=Path, metavar="CONFIG.yaml")
    flower.add_argument("--out", type=Path, required=True, metavar="DIR", help="the app's folder")

    command("info", "Show versions, the back end and the number of threads.")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`--adapt` is a switch that may stand before DATA, so only "balanced" counts as its value."""
    words: list[str] = []
    for word in argv:
        if word == "balanced" and words[-1:] == ["--adapt"]:
            words[-1] = "--adapt-balanced"
        else:
            words.append("--adapt-balanced" if word == "--adapt=balanced" else word)
    return build_parser().parse_args(words)
