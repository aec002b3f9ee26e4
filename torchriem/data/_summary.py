"""What was read, in words."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchriem.data._samples._trials import lengths


class Guess(str):
    """A note on a judgement that no option states, and that one sample could tip for all."""


def guesses_among(notes: Iterable[str]) -> list[Guess]:
    return list(dict.fromkeys(note for note in notes if isinstance(note, Guess)))


def listed(items: Iterable[object], most: int = 24) -> str:
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + f", and {len(texts) - most} more" * (len(texts) > most)


def counted(values: np.ndarray, most: int = 24) -> str:
    names, counts = np.unique(values, return_counts=True)
    return listed((f"{name} ({n})" for name, n in zip(names.tolist(), counts, strict=True)), most)


def _samples(dataset: Any) -> str:
    *bands, n, _ = dataset.X.shape[1:]
    rate = f" at {dataset.sfreq:g} Hz" if dataset.sfreq else ", with no sampling rate"
    if dataset.signals is None:
        banks = f", in each of {bands[0]} bands" if bands else ""
        kind = "complex " * dataset.X.is_complex()
        return f"{len(dataset)} {kind}covariances of {n} x {n}{banks}"
    own, channels = lengths(dataset.signals), len(dataset.signals[0])
    span = f"{own.min()}" + f" to {own.max()}" * int(own.max() > own.min())
    stacked = f", filtered into {n} x {n} covariances" * (n != channels)
    return f"{len(dataset)} signals of {channels} channels x {span} time points{rate}{stacked}"


def _labels(dataset: Any) -> str:
    if dataset.y is None:
        return "no labels"
    if dataset.y.dtype.kind == "f":
        several = f" in {dataset.y.shape[1]} columns" if dataset.y.ndim > 1 else ""
        return f"targets from {dataset.y.min():g} to {dataset.y.max():g}{several}"
    labels = dataset.y if dataset.classes is None else dataset.classes[dataset.y]
    return f"{len(np.unique(labels))} class(es): {counted(labels)}"


def summary_lines(dataset: Any) -> list[str]:
    lines = [f"read {dataset._source}"] if dataset._source else []
    lines.append(_samples(dataset))
    lines += [f"channels: {listed(dataset.channels, 64)}"] if dataset.channels else []
    lines += [_labels(dataset), "no groups"]
    if (groups := dataset.groups) is not None:
        lines[-1] = f"{len(np.unique(groups))} group(s): {counted(groups, 12)}"
    return lines + ([] if dataset.split is None else [f"its own split: {counted(dataset.split)}"])
