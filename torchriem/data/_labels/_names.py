"""What the name of a variable, a column or a file says that it holds."""

import re
from collections.abc import Sequence

import numpy as np

from torchriem.data._limits import DataError
from torchriem.data._options import LoadOptions, hint
from torchriem.data._samples._channels import MARKER_NAME, plain_name
from torchriem.data._summary import listed

ROLES = ("y", "groups")
OPTIONAL_ROLES = ("split", "sample_weight")  # read only where an option names them
BY_PATH = ("folders", "files")  # as values of the options y and groups, for a folder
DATA_NAMES = (
    *("x", "data", "y1", "c", "cov", "covs", "covmats", "covariance", "covariances", "spd"),
    *("matrices", "signal", "signals", "eeg", "emg", "epochs", "trials", "samples", "features"),
)
SPLITS = dict.fromkeys(("val", "valid", "validation"), "val")
SPLITS |= {"train": "train", "training": "train", "test": "test", "testing": "test"}
_NAMES = {
    "y": "labels?|y|targets?|class(es)?|category|condition",
    "groups": "groups?|subjects?|subj|participants?|domains?|sessions?|subid|patientid",
    "file": "files?|filename|path|name|sample",
}
_LABEL = re.compile(r"(gesture|activity|action|movement|state|stage|task)s?(id|label)?")
_ID = re.compile(r"(|e|srcsubject|file|scan|sample)id|sub|patient")
_REPETITION = re.compile(r"(?:((?:re)?repetition|rep)|trial)s?(id|no|num|number|index)?")
# As in X_train, train.x, Xtrain, dataTest and trainLabels.
_PART = re.compile(
    rf"(?:^|[-._ /]|(?<=^[xy])|(?-i:(?<=[a-z])(?=[TV])))({'|'.join(SPLITS)})"
    r"(?:$|[-._ /]|(?=[xy]$)|(?=(?-i:[A-Z][a-z]|(?<=[a-z])[A-Z])))",
    re.I,
)


def role_of(name: str) -> str | None:
    """What a variable or column of this name holds: "Subject ID" holds the groups."""
    key, ending = plain_name(name), "(ids?|names?|labels?|number|no)?"
    return next((k for k, own in _NAMES.items() if re.fullmatch(f"({own}){ending}", key)), None)


def is_label_name(name: str) -> bool:
    key = plain_name(name)
    return bool(MARKER_NAME.fullmatch(key) or _LABEL.fullmatch(key) or role_of(name) == "y")


def holds_labels(name: str, header: Sequence[str], values: np.ndarray) -> bool:
    """A column that is named so, unless it is continuous, or is the y of x, y and z."""
    if not is_label_name(name) or values.dtype.kind not in "iuf":
        return is_label_name(name)
    some = np.nan_to_num(values[:100_000])
    has_levels = len(np.unique(some)) <= min(50, 5 + len(some) / 2)
    is_continuous = not has_levels and (some[1:] != some[:-1]).mean() > 0.1
    is_axis = name.lower() == "y" and {"x", "z"} <= set(map(str.lower, header))
    # A trigger with noise on it would still give the labels away.
    return bool(MARKER_NAME.fullmatch(plain_name(name))) or not (is_continuous or is_axis)


def names_subjects(name: str) -> bool:
    return bool(re.match("sub|participant|patient", name, re.I)) and role_of(name) == "groups"


def is_id_name(name: str) -> bool:
    return bool(_ID.fullmatch(plain_name(name))) or names_subjects(name)


def repetition_among(names: Sequence[str]) -> int | None:
    """The place of the one that numbers the repetitions or, failing that, the trials."""
    matches = enumerate(_REPETITION.fullmatch(plain_name(name)) for name in names)
    return min(((not own[1], k) for k, own in matches if own), default=(0, None))[1]


def part_in(name: str) -> tuple[str | None, str]:
    """Which of train, val and test it names, if any; and the rest of it."""
    match = _PART.search(name)
    return (SPLITS[match[1].lower()], _PART.sub("_", name, 1).strip("_")) if match else (None, name)


def names_in(role: str, options: LoadOptions) -> list[str]:
    """Those that the option gives. Numeric targets may be several, with commas between them."""
    names = getattr(options, role)
    if names and role == "y" and options.numeric_y:
        return [name.strip() for name in names.split(",")]
    return [names] * bool(names)


def asked_names(options: LoadOptions) -> set[str]:
    return {name.lower() for role in ROLES + OPTIONAL_ROLES for name in names_in(role, options)}


def only[T](source: object, candidates: Sequence[T], role: str) -> T | None:
    if len(candidates) > 1:
        raise DataError(
            f"{source}: {listed(candidates, 12)} could each be {role}; choose with {hint(role)}"
        )
    return next(iter(candidates), None)
