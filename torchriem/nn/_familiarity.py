"""Whether a sample is like those that a model was trained on."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import without_autocast
from torchriem.linalg import expm
from torchriem.linalg.internal import (
    congruence,
    divide_channels,
    eye_like,
    square_matrices,
    sym,
    variances,
    widened,
)
from torchriem.nn._batches import Samples, as_samples, codes_of, mapped, members_of
from torchriem.nn._eigenvalue_layers import LogEig
from torchriem.nn._scaling import capped_variances
from torchriem.nn._signals import checked_signals
from torchriem.nn._step import Step, weighted_sum
from torchriem.stats import covariance

_FOLDS, _RIDGE, _TINY = 5, 1e-3, 1e-12
# The least deviation of a channel's statistics, and the ridge on their correlations.
_LEAST_DEVIATION, _LEAST_SHRINKAGE = 0.05, 0.05
# Each sign of a fault is scaled so that its median is 0 and this quantile is its weight. The
# distance and the size weigh less, since they differ much among people.
_QUANTILE, _WEIGHTS = 0.97, (1, 1, 1, 1, 0.6, 0.6)
# Beyond the oddest training sample, the p-value falls by e^this for each unit of the score.
_TAIL = 3.0
# A new person's mean leaves out samples beyond this many usual distances from the median.
_FARTHEST = 4.0


def _gaussian(channels: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the precision matrix of the channels' statistics (N, bands, d)."""
    mean = channels.mean(0)
    deviations = channels.std(0, correction=0).clamp_min(_LEAST_DEVIATION)
    z = ((channels - mean) / deviations).transpose(0, 1)
    correlations = z.mT @ z / len(channels)
    ridge = _LEAST_SHRINKAGE * (1 + channels.shape[-1] / len(channels))
    return mean, divide_channels(
        (correlations + ridge * eye_like(correlations)).inverse(), deviations
    )


def _usual_and_unit(signs: Tensor) -> tuple[Tensor, Tensor]:
    usual, high = signs.quantile(signs.new_tensor([0.5, _QUANTILE]), 0)
    return usual, (high - usual).clamp_min(0.01) / signs.new_tensor(_WEIGHTS)


def _score(signs: Tensor, usual: Tensor, unit: Tensor) -> Tensor:
    return ((signs - usual.to(signs)) / unit.to(signs)).amax(1)


class Familiarity(Step):
    """The share (N,) of ordinary samples from new people that are at least as odd as each sample.

    That is a p-value: rejecting below 0.05 loses about 5% of ordinary samples. It takes matrices
    (N, n, n) or (N, bands, n, n), which may be singular, or with `signals` trials (N, channels,
    time). A sample is as odd as the worst of these signs:

    - one channel's variance, given the other channels;
    - how little the other channels explain of one, and that together with its variance and, in
      signals, its share of high frequencies;
    - how little they explain of each other on average, as in white noise;
    - the Riemannian distance of the matrix's shape from the mean, and its overall size.

    `fit(x, groups=...)` scores each training sample by a fit without its group, and keeps those
    scores and no sample. `adapt(x)` moves the mean to that of a new person.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> trials = (torch.eye(4) + 0.5) @ torch.randn(200, 4, 100)
        >>> familiarity = nn.Familiarity(signals=True).fit(trials)
        >>> bool(familiarity(torch.randn(10, 4, 100)).max() < 0.05)
        True
    """

    adapts = True

    scores: Tensor  # of the training samples, rising
    scale: Tensor
    whitener: Tensor
    mean: Tensor
    precision: Tensor
    unexplained: Tensor  # how little the channels usually explain of each other
    usual: Tensor  # of each sign
    unit: Tensor

    def __init__(self, *, signals: bool = False) -> None:
        super().__init__(
            "scores", "scale", "whitener", "mean", "precision", "unexplained", "usual", "unit"
        )
        self.signals = signals

    def _matrices(self, x: Tensor) -> Tensor:
        """(N, bands, n, n)"""
        x = widened(checked_signals(x, "Familiarity") if self.signals else x)
        x = covariance(x) if self.signals else sym(square_matrices(x, "Familiarity"))
        return x.reshape(len(x), -1, *x.shape[-2:])

    def _statistics(self, x: Tensor) -> Tensor:
        """Those of each channel, then `unexplained`, then the shape's entries: (N, bands, any)."""
        matrices = self._matrices(x)
        if matrices.shape[1:3] != self.scale.shape:
            raise ValueError(f"Familiarity was fitted on other channels than {tuple(x.shape)} has")
        matrices = divide_channels(matrices, self.scale.to(matrices.real))
        sizes = variances(matrices).clamp_min(_TINY)
        correlations = divide_channels(matrices, sizes.sqrt())
        correlations = correlations + (1 + _RIDGE - variances(correlations)).diag_embed()
        # A share of 1 / inflation of a channel's variance is its own.
        inflations = ((1 + _RIDGE) * variances(torch.linalg.inv_ex(correlations)[0])).clamp_min(1)
        parts = [sizes.log(), -(inflations - 1 + _RIDGE).log()]
        if self.signals:
            wide = widened(x)
            roughness = wide.diff().abs().square().mean(-1) / wide.var(-1).clamp_min(1e-300)
            parts.append(roughness.clamp_min(_TINY).log().unsqueeze(1))
        shape = divide_channels(correlations, (sizes.mean(-1, True) / sizes).sqrt())
        unexplained = -(inflations.log().mean(-1, True) + _RIDGE).log()
        return torch.cat([*parts, unexplained, shape.flatten(-2)], -1)

    def _split(self, statistics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        n = self.scale.shape[-1]
        channels, unexplained, shapes = statistics.split([(2 + self.signals) * n, 1, n * n], -1)
        return channels.real, unexplained.real[..., 0], shapes.unflatten(-1, (n, n))

    def _signs(self, statistics: Tensor, mean: Tensor, precision: Tensor) -> Tensor:
        """(N, signs), in each of which more is odder."""
        (channels, unexplained, shapes), n = self._split(statistics), self.scale.shape[-1]
        gaps, precision = channels - mean.to(channels), precision.to(channels)
        surprise = (gaps.transpose(0, 1) @ precision).transpose(0, 1)
        each = surprise / variances(precision).sqrt()  # a statistic's z-score, given the others
        # Added noise raises all of one channel's statistics at once.
        blocks = precision.unflatten(-1, (-1, n)).sum(-2).unflatten(-2, (-1, n)).sum(-3)
        together = surprise.unflatten(-1, (-1, n)).sum(-2) / variances(blocks).sqrt()
        logs = LogEig(_TINY, relative=True)(congruence(shapes, self.whitener.to(shapes)))
        signs = (
            each[..., :n].abs().amax(-1), each[..., n : 2 * n].amax(-1), together.amax(-1),
            unexplained - self.unexplained.to(gaps), torch.linalg.matrix_norm(logs),
            gaps[..., :n].mean(-1).abs(),
        )  # fmt: skip
        return torch.stack(signs, -1).amax(1)

    def _centre(self, statistics: Tensor, weight: Tensor) -> None:
        channels, _, shapes = self._split(statistics)
        logs = LogEig(_TINY, relative=True)(shapes)
        mean, logs = (weighted_sum(z, weight / weight.sum()) for z in (channels, logs))
        self._store(mean=mean, whitener=expm(-logs / 2))

    def _adapt(self, x: Samples, weight: Tensor) -> None:
        statistics = mapped(self._statistics, x)
        channels = self._split(statistics)[0].flatten(1)
        distances = (channels - channels.median(0).values).norm(dim=1).cpu()
        self._centre(statistics, weight * (distances <= _FARTHEST * distances.quantile(0.5)))

    @without_autocast
    @torch.no_grad()
    def fit(self, x: Samples, y: Any = None, *, weight: Any = None, groups: Any = None) -> Self:
        """All samples count equally. Without `groups`, runs of samples stand in for people."""
        x = as_samples(x)
        if len(x) < 2:
            raise ValueError("Familiarity.fit needs at least two samples")
        sizes = mapped(lambda batch: variances(self._matrices(batch)), x)
        if not sizes.isfinite().all():
            raise ValueError("Familiarity cannot be fitted on NaN or infinite values")
        usual = capped_variances(sizes).nanmean(0)
        self._store(scale=usual.where(usual > 0, sizes.max().clamp_min(1e-300)).sqrt())
        statistics, people = mapped(self._statistics, x), codes_of(groups, len(x))
        channels, unexplained, _ = self._split(statistics)
        self._store(unexplained=unexplained.mean(0))  # never adapted, or noise would be familiar
        self._centre(statistics, torch.ones_like(channels[:, 0, 0]))
        self._store(precision=_gaussian(channels)[1])
        folds = people % _FOLDS if people.any() else np.arange(len(x)) * _FOLDS // len(x)
        parts = [(rows, folds != folds[rows[0]]) for rows in members_of(folds)]
        signs = channels.new_empty(len(x), len(_WEIGHTS))
        for rows, others in parts:
            signs[rows] = self._signs(statistics[rows], *_gaussian(channels[others]))
        # The scaling too is left to the others, or it would absorb an unusual person.
        scores = [_score(signs[rows], *_usual_and_unit(signs[others])) for rows, others in parts]
        usual, unit = _usual_and_unit(signs)
        self._store(usual=usual, unit=unit, scores=torch.cat(scores).sort().values)
        return self

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        self._require_fitted()
        signs = self._signs(self._statistics(x), self.mean, self.precision)
        score = _score(signs, self.usual, self.unit)
        scores = self.scores.to(score)
        odder = len(scores) - torch.searchsorted(scores, score.detach().contiguous())
        tail = (-_TAIL * (score - scores[-1]).clamp_min(0)).exp()
        return ((odder + tail) / (len(scores) + 1)).to(
            torch.promote_types(x.real.dtype, torch.float32)
        )
