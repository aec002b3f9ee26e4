"""What a reader must know before trusting a score."""

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import cautions, codes, distances_to_training, sketches
from torchriem.data import Dataset
from torchriem.linalg.internal import variances
from torchriem.nn.internal import some_of
from torchriem.training._likeness import flat_in_test, named
from torchriem.training._report._results import Results

_MOST_TRAINED, _MOST_TESTED, _FEWEST_TESTED, _NEIGHBOURS = 600, 400, 8, 5
# Skills run from 0 at chance to 1.
_HIGH_SKILL, _MARGIN = 0.8, 0.1
# New subjects and single subjects' trials of eleven real sets lie at 0.76 or further.
_TOO_CLOSE, _FEWEST_DISTANCES, _MOST_COMPARED, _LEVELS = 0.7, 20, 2000, 8


def _channel_features(dataset: Dataset, rows: np.ndarray) -> Tensor:
    """(channels, features, rows): each channel's log-variance, and its mean if it is a signal."""
    if dataset.signals is None:
        logs = variances(dataset.X)[rows].double().clamp_min(1e-300).log()
        return logs.view(len(rows), -1, logs.shape[-1]).permute(2, 1, 0)
    signals = (dataset.signals[row].real.astype(float) for row in rows)
    features = [(np.log(x.var(-1).clip(1e-300)), x.mean(-1)) for x in signals]
    return torch.from_numpy(np.array(features)).permute(2, 1, 0)


def _from_neighbours(values: Tensor, targets: Tensor, new: Tensor) -> Tensor:
    """(channels, features, new, outputs), from the nearest training values of each feature."""
    values, order = values.contiguous().sort(stable=True)
    new = new.contiguous()
    middle = (torch.searchsorted(values, new) + torch.searchsorted(values, new, right=True)) // 2
    reach = torch.arange(-_NEIGHBOURS, _NEIGHBOURS, device="cpu")
    indices = (middle.unsqueeze(-1) + reach).clamp(0, len(targets) - 1).flatten(2)
    gaps = (values.gather(2, indices).unflatten(2, (new.shape[2], -1)) - new.unsqueeze(-1)).abs()
    nearest = gaps.topk(_NEIGHBOURS, largest=False).indices
    return targets[order.gather(2, indices).view_as(gaps).gather(3, nearest)].mean(3)


def _outputs_by_channel(results: Results) -> tuple[np.ndarray, Tensor]:
    """Some of the tested samples, and their predictions from each feature of each channel."""
    task, dataset, splits = results.model._task, results.dataset, results.splits
    known = np.flatnonzero(task.can_predict(task.truth(dataset, np.arange(len(dataset)))))
    trained = [some_of(np.intersect1d(split.train, known), _MOST_TRAINED) for split in splits]
    tested = [some_of(split.test, -(-_MOST_TESTED // len(splits))) for split in splits]
    rows, parts = np.unique(np.concatenate(trained + tested)), []
    features = _channel_features(dataset, rows)
    for old, new in zip(trained, tested, strict=True):
        targets = task.targets(task.truth(dataset, old))
        if not task.is_numeric:  # a rare class gets a larger vote
            targets = torch.nn.functional.one_hot(targets, task.outputs).double()
            targets = targets / targets.sum(0).clamp_min(1).sqrt()
        before, after = (features[..., rows.searchsorted(part)] for part in (old, new))
        parts.append(_from_neighbours(before, targets, after))
    return np.concatenate(tested), torch.cat(parts, 2)


def _one_channel(results: Results, outputs: Tensor) -> list[str]:
    """Warn if one channel alone predicts the labels, as when a trigger leaks into it."""
    task, dataset, rows = results.model._task, results.dataset, results.rows

    def skill(tested: np.ndarray, predicted: Tensor) -> tuple[float, str]:
        truth = task.truth(dataset, tested)
        if task.is_numeric:
            r2 = task.scores(truth, predicted)["r2"] or 0.0
            return r2, f"an R2 of {r2:.2f}"
        is_right, classes = task.predictions(predicted) == truth, np.unique(truth)
        score = float(np.mean([is_right[truth == label].mean() for label in classes]))
        gain = (score * len(classes) - 1) / (len(classes) - 1) if len(classes) > 1 else 0
        return gain, f"a balanced accuracy of {score:.0%}"

    if len(np.unique(results.design.units[rows])) < _FEWEST_TESTED:
        return []
    some, by_channel = _outputs_by_channel(results)
    skills = [max(skill(some, feature) for feature in channel) for channel in by_channel]
    best = max(range(len(skills)), key=skills.__getitem__)
    (top, score), others = skills[best], [value for value, _ in skills[:best] + skills[best + 1 :]]
    threshold = max(_HIGH_SKILL, skill(rows, outputs)[0] - _MARGIN)
    if top < threshold or np.median(others or 1) > top / 2:
        return []
    return [
        f"{named(best, dataset, 1)} alone gives {score}; check that it carries no trigger, "
        "label or artefact"
    ]


def _too_close(results: Results) -> list[str]:
    """Detect leakage from unknown groups, which puts test samples close to training samples."""
    design, x, parts = results.design, results.dataset.X, []
    levels = design.labels * _LEVELS // (design.labels.max() + 1)
    strata = levels if results.model._task.is_numeric else codes(design.strata)
    for split in results.splits[:5]:
        tested = some_of(split.test, _MOST_TESTED)
        rows = np.concatenate([tested, some_of(split.train, _MOST_COMPARED)])
        is_tested = np.arange(len(rows)) < len(tested)
        parts.append(distances_to_training(sketches(x, rows), strata[rows], is_tested))
    distances = np.concatenate(parts, 1)
    observed, unrelated = np.quantile(distances, 0.25, axis=1)
    is_too_small = distances.shape[1] < _FEWEST_DISTANCES or x.shape[-1] < 3
    if is_too_small or observed >= _TOO_CLOSE * unrelated:
        return []
    return [
        "tested samples lie much closer to training samples than unrelated ones would. If they "
        "share a trial, a recording or a subject, the score is too high: give that as groups"
    ]


def cautions_on(results: Results) -> list[str]:
    if results.outputs is None:
        return []
    dataset, rows = results.dataset, results.rows
    return (
        cautions(results.design, results.splits)
        + results.model._task.cautions(dataset, rows)
        + flat_in_test(dataset, rows)
        + _too_close(results)
        + _one_channel(results, results.outputs)
    )
