"""One file, which may hold training and test parts, or several runs."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchriem.data._arrays._variable_sets import read_variables
from torchriem.data._dataset import Dataset
from torchriem.data._labels._values import SPLITS
from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions
from torchriem.data._readers._table import contents_of
from torchriem.data._readers._variables import Variable
from torchriem.data._recordings._cutting import NoTrialsError, Recording, cut
from torchriem.data._samples._joining import joined
from torchriem.data._summary import listed

# As in X_train, train.x, Xtrain, dataTest and trainLabels.
_PART = re.compile(
    r"(?:^|[._ ]|(?<=^[xy])|(?-i:(?<=[a-z])(?=[TV])))(training|train|test|validation|valid|val)"
    r"(?:$|[._ ]|(?=[xy]$)|(?=(?-i:[A-Z])))",
    re.I,
)


def _parts(variables: list[Variable]) -> dict[str, list[Variable]]:
    """For X_train and X_test, each part's variables as if it were alone in the file."""
    parts, shared = dict[str, list[Variable]](), list[Variable]()
    for variable in variables:
        if match := _PART.search(variable.name):
            rest = (variable.name[: match.start()] + "_" + variable.name[match.end() :]).strip("_")
            own = dataclasses.replace(variable, name=f"{variable.name}.{rest or 'x'}")
            parts.setdefault(SPLITS[match[1].lower()], []).append(own)
        else:
            shared.append(variable)
    parts = {name: own for name, own in parts.items() if any(len(v.long_axes) > 1 for v in own)}
    has_whole = any(len(v.long_axes) > 2 for v in shared)
    if len(parts) < 2 or "train" not in parts or has_whole:
        return {}
    return {name: parts[name] + shared for name in ("train", "val", "test") if name in parts}


def _runs(variables: list[Variable]) -> dict[str, list[Variable]]:
    """The members of a cell array of structs, if those hold the data."""
    runs: dict[str, list[Variable]] = {}
    for variable in variables:
        runs.setdefault(
            "".join(variable.name.partition("}")[:2]) * ("}" in variable.name), []
        ).append(variable)
    shared = runs.pop("", [])
    if any(len(v.long_axes) > 1 for v in shared):
        return {}
    return {
        name: own + shared for name, own in runs.items() if any(len(v.long_axes) > 1 for v in own)
    }


def _of_runs(
    path: Path, runs: dict[str, list[Variable]], options: LoadOptions, roles: Sequence[str]
) -> Dataset:
    sets, errors = dict[str, Dataset](), list[DataError]()
    has_events = any(v.key == "trial" and 0 not in v.shape for own in runs.values() for v in own)
    for name, own in runs.items():
        if has_events and any(v.key == "trial" and 0 in v.shape for v in own):
            errors.append(NoTrialsError(f"{name} has no events"))
            continue
        try:
            result = read_variables(path, own, options, roles)
            sets[name] = (
                cut(result, options, "y" not in roles, False)
                if isinstance(result, Recording)
                else result
            )
        except NoTrialsError as error:
            errors.append(error)
    if not sets:
        raise errors[-1]
    dataset = joined(sets, options, path)
    dataset.notes += [f"skipped {len(errors)} run(s) with no trials"] * bool(errors)
    dataset._source = f"{path}: {listed(sets)}"
    return dataset


def has_parts(variables: list[Variable]) -> bool:
    return bool(_parts(variables) or _runs(variables))


def read_file(
    path: Path, options: LoadOptions, roles: Sequence[str], is_whole: bool = False
) -> Dataset:
    """`is_whole` is that of `cut`."""
    result = contents_of(path, options)
    if isinstance(result, list):
        if options.x is None and (parts := _parts(result)):
            return _with_split(path, parts, options, roles)
        if runs := _runs(result):
            return _of_runs(path, runs, options, roles)
        result = read_variables(path, result, options, roles)
    return (
        cut(result, options, "y" not in roles, is_whole)
        if isinstance(result, Recording)
        else result
    )


def _with_split(
    path: Path, parts: dict[str, list[Variable]], options: LoadOptions, roles: Sequence[str]
) -> Dataset:
    read = {name: read_variables(path, own, options, roles) for name, own in parts.items()}
    sets = {
        k: cut(v, options, "y" not in roles, False) if isinstance(v, Recording) else v
        for k, v in read.items()
    }
    unlabelled = [
        name for name, own in sets.items() if own.y is None and sets["train"].y is not None
    ]
    sets = {name: own for name, own in sets.items() if name not in unlabelled}
    dataset = joined(sets, options, path)
    dataset.notes += [f"left out the {name} part, which has no labels" for name in unlabelled]
    dataset.split = (
        np.repeat(list(sets), [len(own) for own in sets.values()]) if len(sets) > 1 else None
    )
    used = [v.name.rpartition(".")[0] for name in sets for v in parts[name] if _PART.search(v.name)]
    dataset._source = f"{path}: {listed(used)}"
    return dataset
