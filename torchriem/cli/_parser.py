"""The command line's grammar. An option whose `dest` has a dot overrides that config key."""

import argparse
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchriem._version import __version__


def _absolute(path: str) -> str:
    return str(Path(path).expanduser().resolve())


def _bands(text: str) -> list[str | list[str]]:
    return [band.split("-") if "-" in band else band for band in text.split(",")]


def _sizes(text: str) -> list[str]:
    return text.replace("-", ",").split(",")


def _duration(text: str) -> float:
    return int(text) if text.isdecimal() else float(text.removesuffix("s"))


def _add_data_options(parser: argparse.ArgumentParser, for_training: bool) -> None:
    group = parser.add_argument_group("reading data")

    def add(name: str, metavar: str | None, description: str, **options: Any) -> None:
        options = {"dest": "data." + name.replace("-", "_"), "default": None} | options
        options |= {"metavar": metavar} if metavar else {}
        group.add_argument(f"--{name}", help=description, **options)

    add("events", "A,B", "cut a recording at these annotations or marker values")
    add("tmin", "S", "when a trial starts, in seconds from its event (default 0)")
    add("tmax", "S", "when it ends, not included")
    add("segment", "N", "or cut runs of one label into windows of N time points")
    add("channels", "A,B", "the channels to keep, by name or by number from 1")
    add("x", "NAME", "the variable that holds the covariances or signals")
    add("y", "NAME", "the variable or column that holds the labels; for regression, one or A,B,...")
    add("groups", "NAME", "the variable or column that holds the groups")
    add("labels", "FILE", "a CSV or .xlsx of labels or groups", type=_absolute)
    add("kind", None, "what the data holds", choices=["covariances", "signals", "vectors"])
    add("triangle", None, "which one vectors hold, by rows", choices=["lower", "upper", "both"])
    add("diagonal", None, "how vectors hold it", choices=["stored", "scaled", "omitted"])
    add("onset-unit", None, "the unit of a list of events", choices=["samples", "seconds"])
    add("sample-axis", None, "the axis of the samples", choices=["first", "last"])
    add("channels-last", None, "signals are time by channels", action="store_true")
    add(
        "channels-first",
        None,
        "they are channels by time",
        action="store_false",
        dest="data.channels_last",
    )
    add("encoding", "NAME", "the code page of text files, such as cp1252")
    add("decimal", "MARK", "the decimal mark of text files", choices=[".", ","])
    add("sfreq", "HZ", "the sampling rate, if the file does not state it")
    if for_training:
        add("split", "NAME", "the variable or column that marks the test samples")
        add("sample-weight", "NAME", "the variable or column that weighs the samples")
        add(
            "bands",
            "HZ,...",
            "a filter bank: centres (13,17,21) or ranges (8-12,12-30)",
            type=_bands,
        )
        add("estimator", "NAME", "sample, ledoit-wolf, oas or tyler")


def _add_key(
    parser: argparse.ArgumentParser,
    flag: str,
    key: str,
    metavar: str,
    description: str,
    **options: Any,
) -> None:
    parser.add_argument(flag, dest=key, metavar=metavar, help=description, **options)


def _add_out(parser: argparse.ArgumentParser, description: str, metavar: str = "DIR") -> None:
    parser.add_argument("--out", type=Path, required=True, metavar=metavar, help=description)


def _add_adaptation(parser: argparse.ArgumentParser, key: str, default: bool | None) -> None:
    parser.add_argument(
        "--adapt", dest=key, action="store_true", default=default,
        help="adapt to each group from its unlabelled samples, test groups included",
    )  # fmt: skip
    parser.add_argument(
        "--adapt-balanced", dest=key, action="store_const", const="balanced", default=default,
        help="or `--adapt balanced`: each group also has the classes in their training shares",
    )  # fmt: skip


def _add_run_options(parser: argparse.ArgumentParser, section: str) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        type=Path,
        metavar="CONFIG.yaml|DATA",
        help="a config, or a data file or folder",
    )
    _add_out(parser, "the run's folder")
    add = functools.partial(_add_key, parser)
    add("--data", "data.path", "DATA", "replaces the config's", type=_absolute)
    add(
        "--model", "model.name", "NAME",
        "spdnet (the default), chartnet, auto, tangent; for signals also tsmnet, tensorcspnet, "
        "matt, eegspdnet, phasespdnet, green; or your own as file.py:function",
    )  # fmt: skip
    add("--dims", "model.dims", "22,16", "SPDNet's sizes, from the input's on", type=_sizes)
    parser.add_argument(
        "--batch-norm",
        dest="model.batch_norm",
        action="store_true",
        default=None,
        help="give SPDNet Riemannian batch norm",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="continue the run in DIR, also with more epochs or rounds",
    )
    _add_shared_options(parser, section)


def _add_shared_options(parser: argparse.ArgumentParser, section: str) -> None:
    add = functools.partial(_add_key, parser)
    add("--task", "task", "NAME", "classification (the default) or regression")
    add("--lr", f"{section}.lr", "RATE", "the learning rate")
    add("--weight-decay", f"{section}.weight_decay", "X", "the penalty on the linear weights")
    add(
        "--seed",
        "seed",
        "N",
        "of the split, the first weights and the batches (default 0)",
        type=int,
    )
    add("--test-groups", "split.test_groups", "9,10", "the groups to test on; or a range, 9-12")
    add("--test-fraction", "split.test_fraction", "X", "or else the share to test on (default 0.2)")
    parser.add_argument("--quiet", action="store_true", help="print only results and warnings")
    _add_data_options(parser, for_training=True)


def _add_training_options(parser: argparse.ArgumentParser) -> None:
    add = functools.partial(_add_key, parser)
    add("--front-end", "model.front_end", "STEPS", "for signals, such as bands:8-30+delays:3x2")
    add("--epochs", "training.epochs", "N", "passes over the training samples", type=int)
    add("--batch-size", "training.batch_size", "N", "samples in a step (default 64)", type=int)
    add("--folds", "split.folds", "K|groups", "also cross-validate; `groups` leaves each one out")
    add(
        "--patience",
        "training.patience",
        "N",
        "stop after N epochs that do not validate better",
        type=int,
    )
    _add_adaptation(parser, "preprocessing.adapt", None)


def _add_model(parser: argparse.ArgumentParser, out: str, metavar: str) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.pt", help="from a run's folder")
    _add_out(parser, out, metavar)
    _add_key(parser, "--model", "factory", "FILE.py:FUNCTION", "what builds your own network")


def _add_new_data(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source", type=Path, metavar="DATA", help="it is cut and read as in training"
    )
    _add_data_options(parser, for_training=False)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchriem", description="Learning from covariances, signals and recordings."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, description: str, *examples: str) -> argparse.ArgumentParser:
        lines = "".join(f"\n  torchriem {name} {example}".rstrip() for example in examples)
        # An abbreviation that works today would break when a later option shares its prefix.
        return commands.add_parser(
            name, help=description, description=description, allow_abbrev=False,
            epilog=f"example:{lines}", formatter_class=argparse.RawDescriptionHelpFormatter,
        )  # fmt: skip

    demo = command("demo", "Train on scikit-learn's handwritten digits.", "--out runs/demo")
    demo.add_argument("--out", type=Path, metavar="DIR", help="keep the run there")

    inspect = command(
        "inspect",
        "Say what a file or folder holds, without training.",
        "S001R04.edf",
        "subjects/ --events T1,T2 --tmax 3",
    )
    inspect.add_argument("source", type=Path, metavar="DATA", help="a data file or folder")
    _add_key(inspect, "--task", "task", "NAME", "with regression, the labels are read as numbers")
    _add_data_options(inspect, for_training=True)

    train = command(
        "train", "Train and test a model, and write its report.",
        "covariances.npz --out runs/first",
        "subjects/ --events T1,T2 --tmax 3 --model auto --folds groups --out runs/eeg",
    )  # fmt: skip
    _add_run_options(train, "training")
    _add_training_options(train)
    add = functools.partial(_add_key, train)
    add("--permutations", "permutations", "N", "a p-value from N shuffles of the labels", type=int)
    add("--init-method", "init_method", "URL", "the ranks' rendezvous, such as file:///...")
    add("--timeout", "timeout", "S", "how long to wait for a rank", type=float, default=300)

    compare = command(
        "compare", "Train several models on the same folds and seeds, and test their differences.",
        "covariances.npz --models tangent,spdnet,deep=deep.yaml --folds 5 --seeds 3 --out runs/all",
    )  # fmt: skip
    compare.add_argument("sources", nargs="+", metavar="DATA", help="files, folders or configs")
    _add_out(compare, "for the table and the finished fits, which are not repeated")
    add = functools.partial(_add_key, compare)
    add(
        "--models", "models", "A,B",
        "names, file.py:function or CONFIG.yaml; each may start with LABEL=", required=True,
    )  # fmt: skip
    add("--seeds", "seeds", "N", "fits of a model on each fold (default 1)", type=int, default=1)
    add("--reference", "reference", "LABEL", "what the differences are from (default: the first)")
    add("--score", "score", "NAME", "accuracy, balanced_accuracy, auc or kappa; r2 or mae")
    compare.add_argument("--within-groups", action="store_true", help="a model for each group")
    add("--jobs", "jobs", "N", "processes that train at once (default 1)", type=int, default=1)
    add("--threads", "threads", "N", "for each fit (default: shared among the jobs)", type=int)
    _add_shared_options(compare, "training")
    _add_training_options(compare)

    predict = command(
        "predict", "Write a model's predictions to a CSV.",
        "runs/eeg/model.pt S009R04.edf --out predictions.csv",
        "runs/eeg/model.pt S009R04.edf --step 0.5s --abstain 0.7 --out predictions.csv",
    )  # fmt: skip
    _add_model(predict, "the table to write", "FILE.csv")
    _add_new_data(predict)
    _add_adaptation(predict, "adapt", False)
    add = functools.partial(_add_key, predict)
    add(
        "--step", "step", "N|0.5s",
        "slide over a whole recording, by this many time points or seconds", type=_duration,
    )  # fmt: skip
    add(
        "--abstain", "abstain", "P",
        "give no label if a sample is unfamiliar, or less sure than P (which may be 0)", type=float,
    )  # fmt: skip
    add("--coverage", "coverage", "P", "mark sets that hold the true class so often", type=float)
    predict.add_argument(
        "--verbatim", action="store_true", help="do not guard labels against spreadsheets"
    )

    calibrate = command(
        "calibrate", "Fit a model to a new person, from a few of their trials.",
        "runs/eeg/model.pt S009R04.edf --out S009.pt",
    )  # fmt: skip
    _add_model(calibrate, "the calibrated model", "NEW.pt")
    _add_new_data(calibrate)
    calibrate.add_argument("--unlabelled", action="store_true", help="only re-centre")

    export = command(
        "export", "Write a model as ONNX, to run it without torch.", "model.pt --out model.onnx"
    )
    _add_model(export, "the file to write", "FILE.onnx")
    export.add_argument(
        "--example", dest="source", type=Path, metavar="DATA",
        help="samples of the shape that the graph is to take; it is checked on them",
    )  # fmt: skip
    _add_data_options(export, for_training=False)

    federate = command(
        "federate",
        "Train across the data's groups as federated clients, in one process.",
        "covariances.npz --rounds 30 --out runs/federated",
    )
    _add_run_options(federate, "federation")
    _add_key(
        federate, "--rounds", "federation.rounds", "N", "how often the clients report", type=int
    )

    flower = command(
        "flower-app",
        "Write a Flower app that runs a federated config.",
        "runs/federated/config.yaml --out app",
    )
    flower.add_argument("source", type=Path, metavar="CONFIG.yaml", help="that of a federated run")
    _add_out(flower, "the app's folder")

    command("info", "Show versions, the back end and the number of threads.", "")
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """`--adapt` is a switch that may stand before DATA, so only "balanced" counts as its value.

    Events may start with a minus, which argparse would take for a flag's.
    """
    words: list[str] = []
    for word in argv:
        if word == "balanced" and words[-1:] == ["--adapt"]:
            words[-1] = "--adapt-balanced"
        elif words[-1:] == ["--events"] and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append("--adapt-balanced" if word == "--adapt=balanced" else word)
    return build_parser().parse_args(words)
