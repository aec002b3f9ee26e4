"""A data set with the folds that all its models share."""

import os
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import torch

from torchriem._errors import require_choice
from torchriem._runs import (
    Design,
    Split,
    cautions,
    cross_validation_splits,
    fingerprint,
    first_difference,
    make_split,
)
from torchriem.data import Dataset
from torchriem.nn.internal import members_of, take
from torchriem.training._comparison._entries import Entry, given_values, overridden
from torchriem.training._config import Config
from torchriem.training._run import load_data
from torchriem.training._tasks import task_named
from torchriem.training._tasks._task import Task

_SHARED = {"seed", "task", "data", "split"}


def _agreed(entries: dict[str, Entry]) -> Config:
    """The config of the data and the split, which no model may have its own of."""
    configs = {label: entry.config for label, entry in entries.items()}
    # A run's config states its file and its rate, where a model's bare name cannot.
    named = {
        f"data.{key}": value
        for config in configs.values()
        for key in ("path", "sfreq")
        if (value := getattr(config.data, key))
    }
    stated = {
        label: overridden(Config().with_values(named).model_dump(include=_SHARED), own)
        for label, config in configs.items()
        for own in [config.model_dump(include=_SHARED)]
    }
    first, *others = stated
    for label in others:
        if change := first_difference(stated[first], stated[label]):
            raise ValueError(
                f"{first} and {label} disagree on the data or the split: from one to the other, "
                f"{change}. All models must share those; give them as options of the comparison"
            )
    return configs[first].with_values(named)


def _in_memory(source: Any, config: Config, test: Any) -> Dataset:
    from torchriem.training._estimator_inputs import checked_groups, dataset_from, plain

    if isinstance(source, tuple) and len(source) in (2, 3):
        x, (y, groups) = source[0], (*source, None)[1:3]
        y, groups = None if y is None else np.asarray(plain(y)), checked_groups(groups)
        y = y[:, 0] if y is not None and y.shape[1:] == (1,) else y
        source = replace(dataset_from(x, config.data)[0], y=y, groups=groups)
    if not isinstance(source, Dataset) or source.y is None:
        raise ValueError("it must be a path, a Dataset with labels, (X, y) or (X, y, groups)")
    for name, values in (("y", source.y), ("groups", source.groups), ("test", test)):
        if values is not None and np.shape(values)[:1] != (len(source),):
            raise ValueError(f"X has {len(source)} samples, and {name} is {np.shape(values)}")
    if source.y.dtype.kind == "f" and not np.isfinite(source.y).all():
        raise ValueError("y has values that are not finite")
    if test is None:
        return source
    test = np.asarray(plain(test))
    if test.dtype != bool or test.all() or not test.any() or config.split.test_groups:
        raise ValueError("test must be a boolean mask of some samples, in place of test_groups")
    return replace(source, split=np.where(test, "test", "train"))


def _splits(design: Design, marks: np.ndarray | None, config: Config) -> list[Split]:
    split = make_split(design, marks, config.split, config.seed)
    folds = list(cross_validation_splits(design, split, config.split, config.seed))
    if not (folds or len(split.test)):
        raise ValueError("a comparison needs a test set or folds")
    for fold in folds:
        fold.description = f"each of {len(folds)} folds in turn"
        fold.description += f", which leave out {split.description}" * bool(len(split.test))
    return folds or [split]


def _splits_within_groups(design: Design, marks: np.ndarray | None, config: Config) -> list[Split]:
    if design.groups is None or config.split.test_groups or config.split.folds == "groups":
        raise ValueError("a model for each group needs groups, and a split that is not by group")
    splits = []
    for rows in members_of(design.groups):
        try:
            own = _splits(replace(design.part(rows), groups=None), take(marks, rows), config)
        except ValueError as error:
            raise ValueError(f"in group {design.groups[rows[0]]}, {error}") from error
        for split in own:
            parts = rows[split.train], rows[split.validation], rows[split.test]
            splits.append(Split(*parts, f"within each group, {split.description}", split.notes))
    return splits


@dataclass
class Problem:
    dataset: Dataset
    config: Config
    task: Task
    design: Design
    splits: list[Split]
    score: str
    is_within_groups: bool
    entries: dict[str, Entry]

    @classmethod
    def of(cls, given: dict[str, Any], models: dict[str, Any], shared: dict[str, Any]) -> Problem:
        """`given` has the keys of a data set that `compare` documents."""
        given = dict(given)
        source, test, score = (given.pop(key, None) for key in ("source", "test", "score"))
        is_within, own = bool(given.pop("within_groups")), given.pop("models", {})
        for label in own:
            require_choice("a label in its models", label, tuple(models))
        is_path = isinstance(source, str | os.PathLike)
        if stored := given_values(source, "") if is_path else {}:
            shared = overridden({key: stored[key] for key in _SHARED & stored.keys()}, shared)
            if unread := sorted(stored.keys() - _SHARED):
                warnings.warn(
                    f"{source} stands for a data set, so its {', '.join(unread)} have no effect; "
                    "to use them, list it among the models too",
                    stacklevel=3,
                )
        shared = overridden(shared, given_values(given, "its settings"))
        if "name" in shared.get("model", {}):
            raise ValueError("the settings name a model, which would replace all those compared")
        if (split := shared.get("split", {})).get("folds") and "test_fraction" not in split:
            shared = overridden(shared, {"split": {"test_fraction": 0.0}})
        models = {label: model for label, model in (models | own).items() if model is not None}
        if not models:
            raise ValueError("it has no models")
        config = _agreed(entries := {k: Entry.of(v, k, shared) for k, v in models.items()})
        if not stored:
            path = str(Path(source).expanduser().resolve()) if is_path else None
            config = config.with_values({"data.path": path})
        dataset = load_data(config) if is_path else source
        if not is_path or test is not None:
            dataset = _in_memory(dataset, config, test)
        config = config.with_values({"data.sfreq": dataset.sfreq or config.data.sfreq})
        for entry in entries.values():
            entry.config = entry.config.with_values({"data": config.data})
        kind = task_named(config.task)
        design = Design.of(dataset, kind.strata(dataset))
        splits = (_splits_within_groups if is_within else _splits)(design, dataset.split, config)
        task = kind.fit(dataset, np.arange(len(dataset)))
        self = cls(
            dataset, config, task, design, splits, score or task.headline, is_within, entries
        )
        scores = task.scores(self.truth, torch.zeros(len(self.rows), task.outputs, device="cpu"))
        defined = tuple(key for key, value in scores.items() if isinstance(value, float))
        require_choice("the score on these tested samples", self.score, defined)
        return self

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate([split.test for split in self.splits])

    @property
    def truth(self) -> np.ndarray:
        return self.task.truth(self.dataset, self.rows)

    def for_model(self, label: str) -> Problem:
        """Without the other entries, which may not all reach another process."""
        return replace(self, entries={label: self.entries[label]})

    def cautions(self) -> list[str]:
        tuned = [
            f"{label} holds what a run chose on its own training samples; if any of those is "
            "tested here, its score is too high"
            for label, entry in self.entries.items()
            if entry.is_from_a_run
        ]
        lines = cautions(self.design, self.splits) + self.task.cautions(self.dataset, self.rows)
        return lines + tuned

    def identity(self) -> dict[str, Any]:
        """What must stay the same for stored outputs to belong here."""
        data, exclude = self.dataset, {"data": {"path", "labels", "numeric_y"}}
        parts = [[s.train.tolist(), s.validation.tolist(), s.test.tolist()] for s in self.splits]
        return self.config.model_dump(mode="json", include=_SHARED, exclude=exclude) | {
            "the data's checksum": joblib.hash([fingerprint(data), data.signals, data.classes]),
            "the folds' checksum": joblib.hash(repr(parts)),
        }
