"""Predictions for a recording that arrives in chunks."""

import collections
import numbers
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem import nn
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import samples_array, samples_tensor, trials_with_signal
from torchriem.training._abstention import familiar
from torchriem.training._calibration import centred_on

if TYPE_CHECKING:
    from torchriem.training._model import Model

# The first mean is taken from this many windows, and the next after every so many more.
_FEWEST_WINDOWS, _WINDOWS_BETWEEN_MEANS = 8, 4


def time_points(name: str, value: Any, sfreq: float | None) -> int:
    """A whole number counts time points, and a float seconds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < np.inf
    ):
        raise ValueError(f"{name} must be a positive count of time points, or seconds as a float")
    if isinstance(value, numbers.Integral):
        return int(value)
    if sfreq is None:
        raise ValueError(f"{name}={value} is in seconds, but the model has no sampling rate")
    return max(1, round(float(value) * sfreq))


def window_shape(model: Model, window: Any = None) -> tuple[int, int]:
    """The channels and time points of the trials that the model takes."""
    data, shape = model._config.data, model._signal_shape or model._experience.trial_shape
    if shape is None and len(model._shape) != 2:
        raise ValueError("the model takes several matrices a sample, and cannot make them")
    channels = shape[0] if shape else model._shape[0] // len(data.bands or [0])
    if window is None and shape is None:
        raise ValueError("the model does not know how long its trials were; give the window")
    return channels, shape[1] if window is None else time_points("window", window, data.sfreq)  # type: ignore[index]


class Stream:
    """What `stream` returns. `push` takes each chunk, and answers for the windows that it ends.

    A window's answer is what `predict_proba` gives for it, however the chunks are cut. A window
    that holds NaN, or is flat in every channel, gets NaN.

    Attributes:
        classes: the label of each column.
        window, step: in time points.
        ends: for each row of the last answer, how many time points had arrived with its last.
        model: the one in use. With `adapt`, it is centred on the latest windows.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDClassifier
        >>> x, y = np.random.default_rng(0).normal(size=(20, 3, 50)), np.arange(20) % 2
        >>> stream = SPDClassifier("tangent").fit(x, y).stream(step=10)
        >>> stream.push(x[0, :, :40]).shape, stream.push(x[1, :, :35]).shape, stream.ends.tolist()
        ((0, 2), (3, 2), [50, 60, 70])
    """

    classes: list[Any]
    _trained: Model
    _memory: int
    _adapts: bool
    _filter: nn.StatefulFilter | None

    def __init__(
        self,
        model: Model,
        step: float | None = None,
        *,
        window: float | None = None,
        adapt: bool | None = None,
        memory: int = 60,
        prefilter: nn.CausalFilterBank | None = None,
    ) -> None:
        self._channels, self.window = window_shape(model, window)
        rate = model._config.data.sfreq
        self.step = self.window if step is None else time_points("step", step, rate)
        if not (isinstance(memory, int | np.integer) and memory >= _FEWEST_WINDOWS):
            raise ValueError(f"memory must be at least {_FEWEST_WINDOWS} windows, not {memory!r}")
        self._adapts = bool(model._config.preprocessing.adapt if adapt is None else adapt)
        if self._adapts:
            model._require_adaptable()
        self._filter = None if prefilter is None else nn.StatefulFilter(prefilter)
        if prefilter is not None:
            if self._channels % len(prefilter.bands) or rate not in (None, prefilter.sfreq):
                raise ValueError("the prefilter's bands or rate do not fit the model's trials")
            self._channels //= len(prefilter.bands)
        self._trained, self._memory, self.classes = model, memory, model.classes
        self.reset()

    def reset(self) -> None:
        """Start a new recording."""
        self.model, self.ends = self._trained, np.zeros(0, int)
        self._buffer: np.ndarray | None = None
        self._received, self._next_end, self._remembered, self._last_remembered = (
            0,
            self.window,
            0,
            0,
        )
        self._recent = collections.deque[Tensor](maxlen=self._memory)
        self._answered: list[tuple[np.ndarray, Model, Dataset]] = []
        if self._filter is not None:
            self._filter.reset()

    def _checked(self, chunk: ArrayLike | Tensor) -> np.ndarray:
        array = samples_array(chunk)
        if array.shape == (0,):  # what a device gives when nothing is new
            return np.zeros((self._channels, 0), np.float32)
        if array.ndim != 2 or len(array) != self._channels:
            hint = "; transpose it" if array.shape[1:] == (self._channels,) else ""
            raise ValueError(
                f"a chunk is ({self._channels} channels, time), not {array.shape}{hint}"
            )
        return array

    def _filtered(self, array: np.ndarray, live: nn.StatefulFilter) -> np.ndarray:
        """Through a gap, each channel holds its last value, so that the filter hardly rings."""
        last = live.past[:, -1:].numpy() if live.past.numel() else np.zeros_like(array[:, :1])
        padded = np.concatenate([last, array], 1)
        latest = np.maximum.accumulate(np.isfinite(padded) * np.arange(padded.shape[1]), 1)
        held = np.take_along_axis(padded, latest, 1)[:, 1:]
        return live(samples_tensor(held)).flatten(0, 1).numpy()

    def _answer(self, windows: np.ndarray, rows: np.ndarray, result: np.ndarray) -> Dataset:
        """Fill in these rows of the result, by the model now in use."""
        model = self.model
        dataset = model._checked(
            model._dataset_of_signals(windows[rows]), None, False, warns_of_units=not self._adapts
        )[0]
        outputs = model._outputs_at(dataset, np.arange(len(rows)), None, False).double()
        result[rows] = outputs.softmax(1) if self.classes else outputs
        self._answered.append((rows, model, dataset))
        return dataset

    def _answer_and_adapt(self, windows: np.ndarray, rows: np.ndarray, result: np.ndarray) -> None:
        """Each window is answered by the mean of earlier ones, which overlap by half at most."""
        waiting, kept = [], []
        for row in rows.tolist():
            waiting.append(row)
            is_due = False
            if self.ends[row] - self._last_remembered >= self.window / 2:
                kept.append(len(waiting) - 1)
                self._last_remembered, self._remembered = self.ends[row], self._remembered + 1
                is_due = self._remembered >= _FEWEST_WINDOWS
                is_due &= self._remembered % _WINDOWS_BETWEEN_MEANS == 0
            if is_due or row == rows[-1]:
                dataset = self._answer(windows, np.array(waiting), result)
                self._recent.extend(
                    self.model._inputs(dataset, np.arange(len(dataset)))[np.array(kept, int)]
                )
                waiting, kept = [], []
            if is_due:
                self.model = centred_on(self._trained, torch.stack([*self._recent]))

    @in_any_grad_mode
    @without_autocast
    def push(self, chunk: ArrayLike | Tensor) -> np.ndarray:
        """The probabilities (windows, classes), or the targets, given a chunk (channels, time)."""
        array = self._checked(chunk)
        if self._filter is not None:  # the raw rows stay on top, to tell gaps by
            array = np.concatenate([array, self._filtered(array, self._filter)])
        buffer = array if self._buffer is None else np.concatenate([self._buffer, array], 1)
        self._received += array.shape[1]
        self.ends = np.arange(self._next_end, self._received + 1, self.step)
        self._next_end += self.step * len(self.ends)
        self._buffer, self._answered = buffer[:, -self.window :].copy(), []
        result = np.full((len(self.ends), self._trained._task.outputs), np.nan)
        if len(self.ends):
            first = self.ends[0] - self._received + buffer.shape[1] - self.window
            windows = np.lib.stride_tricks.sliding_window_view(buffer, self.window, 1)
            self._answer_all(windows[:, first :: self.step].swapaxes(0, 1), result)
        return result if self.classes else self._trained._task.predictions(torch.from_numpy(result))

    @torch.no_grad()
    def _answer_all(self, windows: np.ndarray, result: np.ndarray) -> None:
        rows = np.flatnonzero(trials_with_signal(windows[:, : self._channels]))
        windows = windows if self._filter is None else windows[:, self._channels :]
        if len(rows) < len(windows):
            warnings.warn("a window that holds NaN, or is flat, gets NaN", stacklevel=6)
        for start in range(0, len(rows), 256):
            answer = self._answer_and_adapt if self._adapts else self._answer
            answer(windows, rows[start : start + 256], result)

    def is_familiar(self, rejected: float = 0.05) -> np.ndarray:
        """The model's `is_familiar` for each row of the last answer."""
        result = np.zeros(len(self.ends), bool)
        for rows, model, dataset in self._answered:
            result[rows] = familiar(model, dataset, rejected)
        return result
