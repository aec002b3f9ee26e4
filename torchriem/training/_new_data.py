"""Reads new data for a trained model, and checks it against the training data."""

import dataclasses
import warnings

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import (
    dataset_of,
    epochs_dataset,
    from_frames,
    is_epochs,
    samples_array,
    trials,
)
from torchriem.nn import ChannelScale, Pipeline, Recenter
from torchriem.nn.internal import can_adapt
from torchriem.training._config import ModelRunConfig
from torchriem.training._experience import Experience, LabelledTrials
from torchriem.training._likeness import warn_of_flat_channels, warn_of_other_units
from torchriem.training._preprocessing import step_of


class TakesNewData:
    network: torch.nn.Module
    _front_end: Pipeline
    _preprocessing: Pipeline
    _config: ModelRunConfig
    _shape: tuple[int, ...]
    _dtype: torch.dtype
    _signal_shape: tuple[int, ...] | None
    _takes_any_length: bool
    _channels: list[str] | None
    _domains: list[str] | None
    _experience: Experience
    _labelled: LabelledTrials | None

    def _dataset_of(self, x: ArrayLike | Tensor) -> Dataset:
        """Samples in the network's own shape are its covariances, however it was trained."""
        if is_epochs(x):
            return self._dataset_of_epochs(x)
        samples, options = samples_array(from_frames(x, self._channels)[0]), self._config.data
        is_ragged = trials.is_ragged(samples)
        if (samples.ndim < 2 and not is_ragged) or not samples.size:
            raise self._mismatch(samples.shape)
        is_square = samples.ndim > 2 and samples.shape[-1] == samples.shape[-2]
        if is_square and self._signal_shape is None:
            options = options.with_values({"kind": "covariances", "bands": None})
        elif samples.ndim != 3 and not is_ragged:
            raise self._mismatch(samples.shape)
        return dataset_of(samples, options.with_values({"channels_last": False}), "the input")

    def _dataset_of_signals(self, x: np.ndarray) -> Dataset:
        """Even if they have as many time points as channels."""
        values = {"kind": "signals", "channels_last": False}
        return dataset_of(x, self._config.data.with_values(values), "the window")

    def _dataset_of_epochs(self, epochs: object) -> Dataset:
        """Their channels are matched by name, and they are taken as they are cut."""
        values = {"channels": self._channels, "tmin": None, "tmax": None}
        dataset = epochs_dataset(epochs, self._config.data.with_values(values), "the Epochs")
        for note in dataset.notes if self._channels else ():
            warnings.warn(note, stacklevel=6)
        return dataset

    def _mismatch(self, shape: tuple[int, ...]) -> ValueError:
        sizes = " x ".join(map(str, self._signal_shape or self._shape))
        kind = "covariances" if self._signal_shape is None else "signals"
        return ValueError(f"the model takes {sizes} {kind}, not an array {tuple(shape)}")

    def _require_like_numbers(self, x: Tensor) -> None:
        if x.is_complex() and not self._dtype.is_complex:
            raise ValueError("the model was trained on real covariances, and these are complex")

    def _require_rate(self, dataset: Dataset) -> None:
        rate = self._config.data.sfreq
        if rate and dataset.sfreq and abs(rate / dataset.sfreq - 1) > 0.01:
            raise ValueError(
                f"the model was trained on signals at {rate:g} Hz, and these are at "
                f"{dataset.sfreq:g} Hz; resample them"
            )

    def _checked_signals(self, dataset: Dataset, shape: tuple[int, ...]) -> Dataset:
        if dataset.signals is None or dataset.X.shape[-1] != shape[0]:
            raise self._mismatch((dataset.X if dataset.signals is None else dataset.signals).shape)
        lengths = trials.lengths(dataset.signals)
        if not self._takes_any_length and (other := lengths[lengths != shape[1]]).size:
            warnings.warn(
                f"the model was trained on trials of {shape[1]} time points, and gets one of "
                f"{other[0]}; cut them as in training",
                stacklevel=6,
            )
        if not self._takes_any_length or lengths.min() >= shape[1]:
            return dataset
        warnings.warn(
            f"trial {lengths.argmin()} is shorter than any in training, and is mirrored "
            f"up to {shape[1]} time points",
            stacklevel=6,
        )
        return dataclasses.replace(dataset, signals=trials.at_least(dataset.signals, shape[1]))

    def _checked(
        self, dataset: Dataset, groups: ArrayLike | None, adapt: object, warns_of_units: bool = True
    ) -> tuple[Dataset, np.ndarray | None]:
        """New data and its groups. With `adapt` there are always groups."""
        x = dataset.X
        if (shape := self._signal_shape) is not None:
            self._require_rate(dataset)
            dataset = self._checked_signals(dataset, shape)
        elif x.ndim == len(self._shape) and self._shape[0] in (1, len(x)):
            # Files lose their axes of length one: that of a single band, or of a single sample.
            x = x.unsqueeze(1 if self._shape[0] == 1 else 0)
        if shape is None and x.shape[1:] != self._shape:
            raise self._mismatch(x.shape)
        self._require_like_numbers(x)
        scale = step_of(self._front_end or self._preprocessing, ChannelScale)
        if scale is not None:
            warn_of_flat_channels(dataset, scale)
        if warns_of_units and not adapt:
            self._warn_if_unlike_training(x, scale)
        return dataclasses.replace(dataset, X=x), self._checked_groups(len(x), groups, adapt)

    def _can_adapt(self) -> bool:
        return bool(step_of(self._preprocessing, Recenter) or can_adapt(self.network))

    def _require_adaptable(self) -> None:
        if not self._can_adapt():
            raise ValueError("adapting needs a model that was trained with whitening or with adapt")
        if self._labelled is not None and not self._experience.is_centred:
            raise ValueError(
                "this model's labelled trials did not give the person's mean, so it cannot move to "
                "another; calibrate without labels first, or with trials of every class"
            )

    def _checked_groups(
        self, count: int, groups: ArrayLike | None, adapt: object
    ) -> np.ndarray | None:
        if not adapt and (groups is None or not self._domains):
            return None
        if adapt:
            self._require_adaptable()
        labels = np.zeros(count) if groups is None else np.asarray(groups)
        if labels.shape != (count,):
            raise ValueError(f"groups must hold one value for each of the {count} samples")
        if adapt and np.unique(labels, return_counts=True)[1].min() == 1:
            warnings.warn(
                "a group of one sample cannot be adapted to; it is not re-centred. To predict "
                "trials one at a time, calibrate the model first",
                stacklevel=5,
            )
        return labels

    def _warn_if_unlike_training(self, x: Tensor, scale: ChannelScale | None) -> None:
        if self._config.preprocessing.adapt:
            warnings.warn(
                "the model was trained with adapt, so it expects re-centred input; "
                "predict with adapt (--adapt) too",
                stacklevel=5,
            )
        if scale is not None:
            warn_of_other_units(x, scale)
