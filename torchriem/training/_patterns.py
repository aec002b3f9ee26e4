"""Forward patterns: how the sources that a model's output follows show in the channels."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem import nn
from torchriem.data import Dataset
from torchriem.data.internal import LoadOptions, dataset_of, samples_array
from torchriem.linalg import eigh, logm, sqrtm
from torchriem.linalg.internal import (
    as_tensor,
    divide_channels,
    eye_like,
    is_singular,
    mean_variance,
    variances,
    widened,
)
from torchriem.nn.internal import (
    DEFAULT_SHRINKAGE,
    Samples,
    codes_of,
    cosine_coefficients,
    lengths_of,
    mapped,
    members_of,
    take,
)
from torchriem.training._inputs import Inputs

if TYPE_CHECKING:
    from torchriem.training._model import Model

_EEG_EDGES = (0, 4, 8, 13, 30, 45)
_MOST_PATTERNS, _FROM_EACH, _COSINES = 12, 4, 16
# A source is a stronger one again if this much of its square lies in the span of those.
_SAME_SOURCE = 0.6
EVERY_FREQUENCY, WAVEFORM = "all", "waveform"


@dataclass
class Patterns:
    """The sources that a model's outputs follow, strongest first.

    Attributes:
        channels: (patterns, channels). How each source shows in the channels, in their own units,
            at unit length. Its sign is chosen to make the largest entry positive.
        outputs: for each pattern, the class or target that it goes with.
        correlations: (patterns,). That of the source's log power with this output. It is negative
            if the power falls. For a waveform it is that of its amplitude.
        strengths: (patterns,). The size of that correlation, less what shuffled outputs reach.
        found_in: for each pattern, the name of a band, or "waveform" for an evoked response.
        bands: (patterns, bands). The correlation of the source's log power in each band.
        band_names: those bands' names. "all" stands for no filter.
        edges: (outputs, n, n), or (outputs, bands, n, n) for input in bands. How far each entry
            of the matrices moves for one deviation of each output. With two classes there is one
            output, the log-odds of the second.
        channel_names: those of the training data, or None.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDClassifier
        >>> x, y = np.random.default_rng(0).normal(size=(60, 3, 200)), np.arange(60) % 2
        >>> x[y == 1, 2] *= 2
        >>> found = SPDClassifier("tangent").fit(x, y).patterns()
        >>> int(found.channels[0].argmax()), found.outputs[0], bool(found.correlations[0] > 0.9)
        (2, 1, True)
    """

    channels: np.ndarray
    outputs: list[Any]
    correlations: np.ndarray
    strengths: np.ndarray
    found_in: list[str]
    bands: np.ndarray
    band_names: list[str]
    edges: np.ndarray
    channel_names: list[str] | None = None

    def _state(self) -> dict[str, Any]:
        values = dataclasses.asdict(self).items()
        return {k: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for k, v in values}

    @classmethod
    def _of_state(cls, state: dict[str, Any]) -> Patterns:
        arrays = {key: value.numpy() for key, value in state.items() if isinstance(value, Tensor)}
        return cls(**{**state, **arrays})


class _Source(NamedTuple):
    pattern: Tensor
    filter: Tensor
    output: int
    correlation: float


def usual_bands(sfreq: float | None, length: int) -> dict[str, tuple[float, float]]:
    """EEG's bands, or octaves if the rate is low or unknown; by name."""
    rate, unit = (sfreq, " Hz") if sfreq else (1.0, " of the rate")
    edges = [0, *(rate / 2**k for k in range(5, 1, -1))] if rate < 64 else _EEG_EDGES
    lows = [low for low in edges if not low or rate / length <= low < 0.45 * rate]
    pairs = zip(lows, [*lows[1:], rate / 2], strict=True)
    return {f"{low:.3g}-{high:.3g}{unit}": (low, high) for low, high in pairs}


def _centred(x: Tensor, groups: list[np.ndarray]) -> Tensor:
    x = x.clone()
    for rows in groups:
        x[rows] -= x[rows].mean(0)
    return x


def _definite(x: Tensor) -> Tensor:
    """If some are singular, all are shrunk alike. An empty band may be zero."""
    x = x + 1e-12 * eye_like(x)
    amount = DEFAULT_SHRINKAGE if is_singular(x, 1e-6).any() else 0
    return nn.Shrinkage(amount, if_singular=DEFAULT_SHRINKAGE)(x)


def _correlations(values: Tensor, outputs: Tensor) -> Tensor:
    """(values, outputs), of centred values (N, any) and standardised outputs."""
    return values.T @ outputs / (len(values) ** 0.5 * values.norm(dim=0).clamp_min(1e-12))[:, None]


def _by_power(logs: Tensor, root: Tensor, outputs: Tensor) -> Iterator[_Source]:
    """If X = A diag(p) A^H, the logarithms' covariance with an output has A's whitened columns as
    its eigenvectors, however the model combines the powers p.
    """
    values, vectors = eigh(torch.tensordot(outputs.T.to(logs), logs, 1))
    for k, (own, axes) in enumerate(zip(values, vectors, strict=True)):
        axes = axes[:, own.abs().argsort(descending=True)[:_FROM_EACH]]
        found = _correlations(((logs @ axes) * axes.conj()).sum(1).real, outputs)[:, k]
        patterns, filters = root @ axes, torch.linalg.solve(root, axes)
        yield from map(
            _Source, patterns.T, filters.T, [k] * len(found), found.tolist(), strict=True
        )


def _by_waveform(whitened: Tensor, root: Tensor, outputs: Tensor) -> Iterator[_Source]:
    """The same for coefficients (N, channels, cosines), whose covariance is A times waveforms."""
    left, _, right = torch.linalg.svd(torch.tensordot(outputs.T, whitened, 1), full_matrices=False)
    for k, (axes, waves) in enumerate(zip(left[..., :2], right[:, :2], strict=True)):
        found = _correlations(((axes.T @ whitened) * waves).sum(2), outputs)[:, k]
        patterns, filters = root @ axes, torch.linalg.solve(root, axes)
        yield from map(
            _Source, patterns.T, filters.T, [k] * len(found), found.tolist(), strict=True
        )


def _distinct(ranked: list[tuple[float, str, _Source]], root: Tensor) -> list[Any]:
    kept, span = [], root.new_zeros(len(root), 0)
    for item in ranked:
        direction = torch.linalg.solve(root, item[2].pattern)
        rest = direction - span @ (span.mH @ direction)
        if rest.norm() ** 2 > (1 - _SAME_SOURCE) * direction.norm() ** 2:
            kept.append(item)
            span = torch.cat([span, rest[:, None] / rest.norm()], 1)
    return kept[:_MOST_PATTERNS]


@torch.no_grad()
def patterns_of(
    matrices: Tensor,
    signals: Samples | None,
    outputs: Tensor,
    names: Sequence[Any],
    groups: Any = None,
    sfreq: float | None = None,
    band_names: Sequence[str] = (),
) -> Patterns:
    """With `band_names`, matrices (N, n, n) hold that many bands as further channels."""
    members, outputs = members_of(codes_of(groups, len(matrices))), widened(outputs)
    if 4 * _centred(outputs, members).var() < (outputs - outputs.mean(0)).var():
        members = [np.arange(len(outputs))]  # the outputs are about the subjects themselves
    outputs = _centred(outputs, members)
    outputs = outputs / outputs.std(0, correction=0).clamp_min(1e-30)
    x = widened(matrices)
    edges = torch.tensordot(outputs.T.to(x), x, 1) / len(x)
    if band_names and x.ndim == 3:
        x = x.unflatten(1, (len(band_names), -1)).unflatten(3, (len(band_names), -1))
        x = x.diagonal(0, 1, 3).movedim(-1, 1)
    elif x.ndim == 4:
        band_names = [f"band {k + 1}" for k in range(x.shape[1])]
    else:
        x, band_names = x.unsqueeze(1), [EVERY_FREQUENCY]
    waves = None
    if signals is not None and not x.is_complex():
        length = signals[lengths_of(signals).argmin(keepdims=True)][0].shape[-1]
        bands = usual_bands(sfreq, length)
        bank = nn.BandCovariance([*bands.values()], sfreq or 1.0)
        x, band_names = torch.cat([x, widened(mapped(bank, signals))], 1), [*band_names, *bands]
        count = min(_COSINES, length)
        waves = mapped(lambda z: cosine_coefficients(widened(z), count), signals)
    x = x / mean_variance(x.mean(0)).clamp_min(1e-300)  # each band may have its own unit
    scale = nn.ChannelScale().fit(x.mean(1)).scale
    units = scale.nan_to_num(posinf=0)
    x = torch.stack([_definite(band) for band in divide_channels(x, scale).unbind(1)], 1)
    recenter = nn.Recenter(max_samples=200, tol=1e-3).fit(x)
    roots, logs = torch.linalg.inv(recenter.whitener), _centred(logm(recenter(x)), members)
    views: dict[str, Any] = {
        name: (_by_power, logs[:, k], roots[k]) for k, name in enumerate(band_names)
    }
    if waves is not None:
        waves = _centred(waves / scale.unsqueeze(1), members)
        waves = waves / waves.square().mean((0, 1)).sqrt().clamp_min(1e-30)
        scatter = _definite((waves @ waves.mT).mean(0))
        views[WAVEFORM] = _by_waveform, torch.linalg.solve(root := sqrtm(scatter), waves), root
    shuffled, ranked = take(outputs, np.random.default_rng(0).permutation(len(x))), []
    for name, (find, values, root) in views.items():
        luck = np.mean([source.correlation**2 for source in find(values, root, shuffled)])
        for source in find(values, root, outputs):
            excess = (source.correlation**2 - luck) / max(1 - luck, 1e-9)
            ranked.append((float(excess), name, source))
    kept = _distinct(sorted(ranked, key=lambda item: -item[0]), sqrtm((roots @ roots).mean(0)))
    excesses, found_in, sources = zip(*kept, strict=True)
    channels = torch.stack([source.pattern for source in sources]) * units
    channels = channels * channels.gather(1, channels.abs().argmax(1, keepdim=True)).sgn().conj()
    filters = torch.stack([source.filter for source in sources], 1)
    powers = variances(filters.mH @ x @ filters).clamp_min(1e-300).log()
    table = _correlations(_centred(powers, members).flatten(1), outputs)
    table = table.view(len(band_names), len(sources), -1)
    return Patterns(
        (channels / channels.norm(dim=1, keepdim=True).clamp_min(1e-300)).numpy(),
        [names[source.output] for source in sources],
        np.array([source.correlation for source in sources]), np.clip(excesses, 0, 1) ** 0.5,
        list(found_in), torch.stack([table[:, k, s.output] for k, s in enumerate(sources)]).numpy(),
        list(band_names), edges.to(matrices.dtype).numpy(),
    )  # fmt: skip


def contrasts(logits: Tensor, classes: list[Any]) -> tuple[Tensor, list[Any]]:
    """Each class's logit against the others', and its name. Of two classes, only the second's."""
    first = int(len(classes) == 2)
    return (logits - logits.mean(1, keepdim=True))[:, first:], classes[first:]


def forward_patterns(
    x: ArrayLike | Tensor,
    outputs: ArrayLike | Tensor,
    groups: ArrayLike | None = None,
    *,
    sfreq: float | None = None,
) -> Patterns:
    """The sources in x that the outputs of any model follow, such as a scikit-learn pipeline's.

    A model's weights also cancel noise, so they do not show where its information comes from. The
    covariance of the data with its output does (Haufe et al., NeuroImage, 2014). That of the
    tangent vectors is a symmetric matrix, whose eigenvectors give the sources (Kobler et al., "On
    the interpretation of linear Riemannian tangent space model parameters in M/EEG", 2021).

    Args:
        x: covariances (N, n, n) or (N, bands, n, n); or signals (N, channels, time), which are
            also searched band by band, and for evoked waveforms.
        outputs: (N,) or (N, any): the model's `decision_function` or predicted targets for x.
        groups: each sample's subject. Differences between subjects are then left out, unless
            they make up most of the outputs.
        sfreq: the signals' sampling rate in Hz.

    Example:
        >>> import numpy as np
        >>> from torchriem.training import forward_patterns
        >>> mixing, size = np.array([[3.0, 1.0], [4.0, -1.0]]), np.linspace(-1, 1, 50)
        >>> x = mixing * np.exp(np.outer(size, [1, 0]))[:, None] @ mixing.T
        >>> forward_patterns(x, size).channels[0].round(2)  # the first column
        array([0.6, 0.8])
    """
    dataset, values = dataset_of(samples_array(x), LoadOptions(), "x"), widened(as_tensor(outputs))
    if len(dataset) < 3 or values.shape[:1] != (len(dataset),) or not values.isfinite().all():
        raise ValueError("outputs must hold finite numbers for each of three or more samples")
    signals = None if dataset.signals is None else Inputs(dataset.signals, np.arange(len(dataset)))
    values = values.reshape(len(values), -1)
    return patterns_of(dataset.X, signals, values, range(values.shape[1]), groups, sfreq)


def of_model(model: Model, dataset: Dataset, rows: np.ndarray, groups: Any) -> Patterns:
    """From these rows of a checked data set. `groups` has a label for each of its samples."""
    data, takes_signals = model._config.data, model._signal_shape is not None
    outputs = model._outputs_at(dataset, rows, groups, model._config.preprocessing.adapt)
    if model.classes:
        outputs, names = contrasts(outputs, model.classes)
    else:
        names = [*model._task.columns(outputs[:1])]
    found = patterns_of(
        dataset.X[rows], model._inputs(dataset, rows) if takes_signals else None, outputs, names,
        None if groups is None else groups[rows], data.sfreq,
        [f"{low:g}-{high:g} Hz" for low, high in data.band_edges()],
    )  # fmt: skip
    return dataclasses.replace(found, channel_names=model._channels)
