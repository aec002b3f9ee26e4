"""Which samples train, validate and test. Each draw takes whole units, and passes the guard."""

import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from torchriem._runs._design import Design
from torchriem._runs._guard import Split, guarded
from torchriem._runs._neighbours import with_neighbours
from torchriem._runs._ties import codes, firsts
from torchriem._schema import Fraction, Schema

MIN_GROUPS_TO_HOLD_OUT = 5
_MIN_GROUPS_TO_VALIDATE = 3
_EARLY_STOPPING_FRACTION = 0.15


class SplitConfig(Schema):
    test_groups: list[str] | None = None
    test_fraction: Fraction = 0.2
    validation_groups: list[str] | None = None
    validation_fraction: Fraction = 0.0
    folds: Annotated[int, Field(ge=2)] | Literal["groups"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _every_group_takes_a_turn(cls, values: Any) -> Any:
        is_by_group = isinstance(values, dict) and values.get("folds") == "groups"
        return {"test_fraction": 0} | values if is_by_group else values

    @field_validator("test_groups", "validation_groups", mode="before")
    @classmethod
    def _from_commas(cls, value: Any) -> Any:
        if isinstance(value, str | int):
            return [part.strip() for part in str(value).split(",") if part.strip()]
        return value


def in_groups(groups: np.ndarray | None, wanted: list[str]) -> np.ndarray:
    """A mask of the samples in these groups. "9-12" is a range unless a group has that name."""
    if groups is None:
        raise ValueError(
            f"the groups {', '.join(wanted)} were asked for, but the data has no groups"
        )
    names, index = np.unique(groups, return_inverse=True)
    texts = [str(name) for name in names.tolist()]
    numbers = [int(text) if text.isdecimal() else -1 for text in texts]
    chosen = np.zeros(len(names), bool)
    for item in wanted:
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        matches = [text == item for text in texts]
        if span and not any(matches):
            matches = [int(span[1]) <= number <= int(span[2] or span[1]) for number in numbers]
        if not any(matches):
            listed = ", ".join(texts[:40]) + (", ..." if len(texts) > 40 else "")
            raise ValueError(f"the data has no group {item}; its groups are {listed}")
        chosen |= matches
    return chosen[index]


def drawn_groups(groups: np.ndarray, fraction: float, seed: list[int]) -> np.ndarray:
    names = np.unique(groups)
    count = min(len(names) - 1, max(1, round(fraction * len(names))))
    return np.sort(np.random.default_rng(seed).permutation(names)[:count])


def _hold_out(
    design: Design, pool: np.ndarray, fraction: float, seed: list[int]
) -> tuple[np.ndarray, str]:
    """A seeded part of the rows `pool`: whole groups where there are enough, else whole units.

    Trials with spans have neighbours, which stay together. Others get a stratified draw.
    """
    if fraction == 0 or not len(pool):
        return pool[:0], "nothing"
    own, random = design.part(pool), np.random.default_rng(seed)
    if own.groups is not None and len(np.unique(own.groups)) >= MIN_GROUPS_TO_HOLD_OUT:
        chosen = drawn_groups(own.groups, fraction, seed)
        return pool[np.isin(own.groups, chosen)], f"groups {', '.join(map(str, chosen.tolist()))}"
    units, places = own.one_of_each_unit()
    if units.spans is not None:
        held, description = with_neighbours(units, fraction, random)
    else:
        held, labels = np.zeros(len(units), bool), np.unique(units.strata)
        for label in labels:
            members = random.permutation(np.flatnonzero(units.strata == label))
            held[members[: min(len(members) - 1, max(1, round(fraction * len(members))))]] = True
        kind = "stratified" if len(labels) > 1 else "random"
        description = f"a {kind} {fraction:.0%} of the samples"
    if len(units) < len(np.unique(own.copies)):
        description = description.replace(f"{fraction:.0%}", f"{held[places].mean():.0%}")
        description += ", in whole repetitions"
    return pool[held[places]], description


def _with_validation(
    design: Design, pool: np.ndarray, config: SplitConfig, seed: int, needed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `pool` that train, and those that validate."""
    if config.validation_groups:
        validation = pool[in_groups(design.groups, config.validation_groups)[pool]]
    else:
        fraction = config.validation_fraction or (_EARLY_STOPPING_FRACTION if needed else 0)
        validation = _hold_out(design, pool, fraction, [seed, 1])[0]
    return np.setdiff1d(pool, validation), validation


def with_validation(design: Design, split: Split, seed: int) -> Split:
    """The same test samples, and some that validate, for a model that stops early."""
    if len(split.validation):
        return split
    parts = _with_validation(design, split.train, SplitConfig(), seed, needed=True)
    return guarded(design, Split(*parts, split.test))


def make_split(
    design: Design,
    given: np.ndarray | None,
    config: SplitConfig,
    seed: int,
    needs_validation: bool = False,
) -> Split:
    """`given` is the data's own split. With no test part, its "val" is tested, as is usual."""
    parts = set() if given is None or config.test_groups else set(given.tolist())
    rows, y = np.arange(len(design)), design.strata
    set_aside = config.validation_groups
    validating = rows[in_groups(design.groups, set_aside)] if set_aside else rows[:0]
    if config.test_groups:
        test = rows[in_groups(design.groups, config.test_groups)]
        description = f"groups {', '.join(config.test_groups)}"
    elif len(parts) > 1:
        tested = "test" if "test" in parts else "val"
        test, description = rows[given == tested], f"the data's own {tested} split"
    else:
        free = np.setdiff1d(rows, validating)
        test, description = _hold_out(design, free, config.test_fraction, [seed, 0])
    if np.isin(test, validating).any():
        raise ValueError("a group cannot be in both the validation and the test set")
    if len(parts) == 3:
        train, validation = rows[given == "train"], rows[given == "val"]
    else:
        pool = np.setdiff1d(rows, test)
        train, validation = _with_validation(design, pool, config, seed, needs_validation)
    if len(np.unique(y[train])) < 2 <= len(np.unique(y)):
        raise ValueError(
            f"training needs at least two classes, but testing {description} leaves "
            f"{len(train)} samples of {len(np.unique(y[train]))} class(es)"
        )
    if len(train) < 2:
        raise ValueError(f"testing {description} leaves {len(train)} sample(s) to train on")
    return guarded(design, Split(train, validation, test, description))


def _outer_folds(design: Design, count: int | str, seed: int) -> np.ndarray:
    """Each sample's fold: by group, or else by blocks of time, or else stratified."""
    groups = design.groups
    if isinstance(count, str):
        if groups is None or len(np.unique(groups)) < 2:
            raise ValueError(
                "leaving one group out needs two groups or more; name them with --groups"
            )
        return codes(groups)
    most = np.bincount(codes(design.strata)).max() if groups is None else len(np.unique(groups))
    if count > most:
        unit = "samples of the largest class" if groups is None else "groups"
        raise ValueError(f"{count} folds are more than the {most} {unit} outside the test set")
    own, places = design.one_of_each_unit() if groups is None else (design, slice(None))
    if groups is None and (own.spans is not None or count > np.bincount(codes(own.strata)).max()):
        return block_folds(design, count)
    from sklearn.model_selection import GroupKFold, StratifiedKFold

    kind, folds = StratifiedKFold if groups is None else GroupKFold, np.zeros(len(own), int)
    splitter = kind(count, shuffle=True, random_state=seed % 2**32)
    for fold, (_, held) in enumerate(splitter.split(own.strata, own.strata, groups)):
        folds[held] = fold
    return folds[places]


def cross_validation_splits(
    design: Design, split: Split, config: SplitConfig, seed: int
) -> Iterator[Split]:
    """Folds of all that is not tested."""
    if config.folds is None:
        return
    pool = np.union1d(split.train, split.validation)
    inner, validates = config.with_values({"validation_groups": None}), len(split.validation) > 0
    folds = _outer_folds(design.part(pool), config.folds, seed)
    for fold in np.unique(folds):
        parts = _with_validation(design, pool[folds != fold], inner, seed, validates)
        if len(left := np.unique(design.strata[parts[0]])) < 2 <= len(np.unique(design.strata)):
            raise ValueError(
                f"fold {fold + 1} would train on the class {left[0]} alone; each class needs "
                "samples in more than one fold, so use more groups or a single test set"
            )
        yield guarded(design, Split(*parts, pool[folds == fold]))


def validation_folds(design: Design, count: int, seed: int) -> np.ndarray:
    """Each training sample's fold, for choosing a setting: whole groups if there are enough."""
    if design.groups is not None and len(np.unique(design.groups)) >= _MIN_GROUPS_TO_VALIDATE:
        return group_folds(design, count, seed)
    return block_folds(design, count)


def group_folds(design: Design, count: int, seed: int) -> np.ndarray:
    """A copy goes with its first sample, even from another group."""
    group = codes(np.zeros(len(design)), design.groups)
    folds = np.random.default_rng([seed, 3]).permutation(group.max() + 1) % count
    return codes(folds[group[firsts(design.copies)]])


def block_folds(design: Design, count: int) -> np.ndarray:
    """Runs of units in their order within each class and group, since neighbours are alike."""
    units, places = design.one_of_each_unit()
    cells, order = codes(units.strata, units.groups), units.order
    folds = np.zeros(len(units), int)
    for cell in range(cells.max() + 1):
        members = order[cells[order] == cell]
        # Cells with fewer members than folds take turns.
        offset = cell if len(members) < count else 0
        folds[members] = (np.arange(len(members)) * count // len(members) + offset) % count
    return codes(folds)[places]
