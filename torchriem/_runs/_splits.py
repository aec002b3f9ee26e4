"""Which samples train, validate and test. `y` is whatever the parts should have in like shares."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, field_validator, model_validator

from torchriem._runs._neighbours import overlapping, with_neighbours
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


@dataclass
class Split:
    train: np.ndarray
    validation: np.ndarray
    test: np.ndarray
    description: str = ""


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


def hold_out(
    pool: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray | None,
    fraction: float,
    seed: list[int],
    spans: np.ndarray | None = None,
) -> tuple[np.ndarray, str]:
    """A seeded part of the mask `pool`: whole groups where there are enough, else stratified.

    Trials with `spans` have neighbours, which stay together.
    """
    random, held = np.random.default_rng(seed), np.zeros_like(pool)
    if fraction == 0:
        return held, "nothing"
    if groups is not None and len(names := np.unique(groups[pool])) >= MIN_GROUPS_TO_HOLD_OUT:
        count = min(len(names) - 1, max(1, round(fraction * len(names))))
        chosen = np.sort(random.permutation(names)[:count])
        return pool & np.isin(groups, chosen), f"groups {', '.join(map(str, chosen.tolist()))}"
    if spans is not None:
        return with_neighbours(pool, y, spans, fraction, random)
    for label in np.unique(y[pool]):
        members = random.permutation(np.flatnonzero(pool & (y == label)))
        held[members[: min(len(members) - 1, max(1, round(fraction * len(members))))]] = True
    kind = "stratified" if len(np.unique(y)) > 1 else "random"
    return held, f"a {kind} {fraction:.0%} of the samples"


def with_validation(
    pool: np.ndarray,
    y: np.ndarray,
    groups: np.ndarray | None,
    config: SplitConfig,
    seed: int,
    needed: bool,
    spans: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of `pool` that train, and those that validate."""
    if config.validation_groups:
        validation = in_groups(groups, config.validation_groups) & pool
    else:
        fraction = config.validation_fraction or (_EARLY_STOPPING_FRACTION if needed else 0)
        validation = hold_out(pool, y, groups, fraction, [seed, 1], spans)[0]
    train = pool & ~validation
    return np.flatnonzero(train & ~overlapping(spans, ~train)), np.flatnonzero(validation)


def make_split(
    y: np.ndarray,
    groups: np.ndarray | None,
    given: np.ndarray | None,
    config: SplitConfig,
    seed: int,
    needs_validation: bool = False,
    spans: np.ndarray | None = None,
) -> Split:
    """`given` is the data's own split. With no test part, its "val" is tested, as is usual."""
    parts = set() if given is None or config.test_groups else set(given.tolist())
    if config.test_groups:
        test = in_groups(groups, config.test_groups)
        description = f"groups {', '.join(config.test_groups)}"
    elif len(parts) > 1:
        tested = "test" if "test" in parts else "val"
        test, description = np.asarray(given) == tested, f"the data's own {tested} split"
    else:
        free = (
            ~in_groups(groups, config.validation_groups)
            if config.validation_groups
            else np.ones(len(y), bool)
        )
        test, description = hold_out(free, y, groups, config.test_fraction, [seed, 0], spans)
    if config.validation_groups and (test & in_groups(groups, config.validation_groups)).any():
        raise ValueError("a group cannot be in both the validation and the test set")
    if len(parts) == 3:
        train, validation = np.flatnonzero(given == "train"), np.flatnonzero(given == "val")
    else:
        train, validation = with_validation(~test, y, groups, config, seed, needs_validation, spans)
    if len(np.unique(y[train])) < 2 <= len(np.unique(y)):
        raise ValueError(
            f"training needs at least two classes, but testing {description} leaves "
            f"{len(train)} samples of {len(np.unique(y[train]))} class(es)"
        )
    if len(train) < 2:
        raise ValueError(f"testing {description} leaves {len(train)} sample(s) to train on")
    return Split(train, validation, np.flatnonzero(test), description)


def _held_in_turn(
    y: np.ndarray, groups: np.ndarray | None, folds: int | str, seed: int, spans: np.ndarray | None
) -> list[np.ndarray]:
    if isinstance(folds, str):
        if groups is None or len(np.unique(groups)) < 2:
            raise ValueError(
                "leaving one group out needs two groups or more; name them with --groups"
            )
        return [np.flatnonzero(groups == group) for group in np.unique(groups)]
    units = np.unique(y, return_counts=True)[1].max() if groups is None else len(np.unique(groups))
    if folds > units:
        unit = "samples of the largest class" if groups is None else "groups"
        raise ValueError(f"{folds} folds are more than the {units} {unit} outside the test set")
    if groups is None and spans is not None:
        blocks = block_folds(y, None, folds)
        return [np.flatnonzero(blocks == block) for block in np.unique(blocks)]
    from sklearn.model_selection import GroupKFold, StratifiedKFold

    kind = StratifiedKFold if groups is None else GroupKFold
    return [
        held for _, held in kind(folds, shuffle=True, random_state=seed % 2**32).split(y, y, groups)
    ]


def cross_validation_splits(
    split: Split,
    y: np.ndarray,
    groups: np.ndarray | None,
    config: SplitConfig,
    seed: int,
    spans: np.ndarray | None = None,
) -> Iterator[Split]:
    """Folds of all that is not tested: whole groups, or else blocks of time, or else stratified."""
    if config.folds is None:
        return
    pool = np.union1d(split.train, split.validation)
    inner, validates = config.with_values({"validation_groups": None}), len(split.validation) > 0
    own_groups = None if groups is None else groups[pool]
    for held in _held_in_turn(y[pool], own_groups, config.folds, seed, spans):
        mask = np.isin(np.arange(len(y)), np.delete(pool, held))
        yield Split(*with_validation(mask, y, groups, inner, seed, validates, spans), pool[held])


def validation_folds(y: np.ndarray, groups: np.ndarray | None, count: int, seed: int) -> np.ndarray:
    """Each training sample's fold, for choosing a setting: whole groups if there are enough."""
    if groups is not None and len(np.unique(groups)) >= _MIN_GROUPS_TO_VALIDATE:
        return group_folds(groups, count, seed)
    return block_folds(y, groups, count)


def group_folds(groups: np.ndarray, count: int, seed: int) -> np.ndarray:
    _, group = np.unique(groups, return_inverse=True)
    return (np.random.default_rng([seed, 3]).permutation(group.max() + 1) % count)[group]


def block_folds(y: np.ndarray, groups: np.ndarray | None, count: int) -> np.ndarray:
    """Runs in the samples' order within each class and group, since neighbours are alike."""
    folds = np.zeros(len(y), int)
    _, group = np.unique(np.zeros(len(y)) if groups is None else groups, return_inverse=True)
    cells = np.unique(y, return_inverse=True)[1] * (group.max() + 1) + group
    for turn, cell in enumerate(np.unique(cells)):
        members = np.flatnonzero(cells == cell)
        # Cells with fewer members than folds take turns.
        offset = turn if len(members) < count else 0
        folds[members] = (np.arange(len(members)) * count // len(members) + offset) % count
    return np.unique(folds, return_inverse=True)[1]
