"""Adapting a model to new domains, from their unlabelled samples."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchriem.nn._batches import Samples, in_order, mapped, members_of, some_of, take
from torchriem.nn._pipeline import (
    SAMPLES_IN_A_DOMAIN,
    Ensemble,
    Pipeline,
    adapted,
    balancing_weights,
    head_input,
)
from torchriem.nn._ridge import half_squares
from torchriem.nn._step import Layer
from torchriem.nn._tangent import Recenter, tangent_vectors

_UNADAPTED_WEIGHT = 0.4
_CENTRING_ROUNDS = 2
# The smoothing kernel is exp(-_WIDTH d), where d is 1 for a usual pair.
_WIDTH, _PENALTY, _ROUNDS = 0.5, 0.1, 5
_STRENGTH, _BALANCED_STRENGTH = 0.7, 1.5
# The neighbours count half for a sample whose class has this many in the domain.
_FEW = 15
_MOST_TOGETHER, _MOST_GAIN = 1500, 60.0


def likeliest_gains(scores: Tensor, truth: Tensor, weights: Tensor, bias: Any = 0.0) -> Tensor:
    """The factors (K, 1, 1) that best turn scores (K, N, classes) into logits, by Newton."""
    # As in Platt's method, so that few samples, all of them right, do not prove certainty.
    truth = truth.lerp(truth.new_tensor(1 / truth.shape[1]), 2 / (len(truth) + 2))
    gains, wanted = scores.new_ones(len(scores), 1, 1), (scores * truth).sum(2)
    for _ in range(12):
        probabilities = (gains * scores + bias).softmax(2)
        mean = (probabilities * scores).sum(2)
        curvature = (probabilities * (scores - mean.unsqueeze(2)).square()).sum(2) @ weights
        step = (((mean - wanted) @ weights) / (curvature + 1e-9)).view(-1, 1, 1)
        gains = (gains - step).clamp(gains / 3, gains * 3).clamp(0.01, _MOST_GAIN)
    return gains


def _with_prior(logits: Tensor, prior: Tensor) -> Tensor:
    """Sinkhorn's scaling: the nearest log-probabilities whose mean is the class prior."""
    for _ in range(30):
        logits = logits.log_softmax(1)
        logits = logits - logits.logsumexp(0) + prior.log()
    return logits.log_softmax(1)


def _leave_one_out(features: Tensor, weights: Tensor) -> Tensor:
    """The matrix that gives each sample what kernel ridge regression on the others predicts."""
    features = features - features.mean(0)
    usual = features.square().sum(1).mean().clamp_min(1e-30)
    squares = half_squares(features, features).double() / usual
    inverse = torch.linalg.inv(1 + (-_WIDTH * squares).exp() + (_PENALTY / weights).diag())
    return (-inverse / inverse.diagonal().unsqueeze(1)).fill_diagonal_(0)


def _smoothed(logits: Tensor, features: Tensor, prior: Tensor, is_balanced: bool) -> Tensor:
    """Smooths each prediction with those of similar samples from the same domain.

    The smoothing is weaker for classes that overlap or are rare.
    """

    def normalised(values: Tensor) -> Tensor:
        return _with_prior(values, prior) if is_balanced else values.log_softmax(1)

    result, strength = normalised(logits), None
    counts = result.exp().sum(0)
    trust = 1 if is_balanced else (result.exp() @ (counts / (counts + _FEW))).unsqueeze(1)
    smoother = _leave_one_out(features, balancing_weights(result.exp(), prior))
    for _ in range(_ROUNDS):
        soft = result.exp()
        targets = soft - balancing_weights(soft, prior) @ soft / len(soft)
        scores = smoother @ targets
        if strength is None:  # a domain whose classes form no clusters is left as it is
            explained = 1 - (targets - scores).square().sum() / (targets.square().sum() + 1e-12)
            strength = explained.clamp(0, 1) * (_BALANCED_STRENGTH if is_balanced else _STRENGTH)
        gain = likeliest_gains(scores[None], soft, torch.ones_like(soft[:, 0]), prior.log())[0]
        result = normalised(logits + trust * strength * gain * scores)
    if is_balanced:
        return result
    # The domain's predicted class shares replace the training prior, but only as far as the
    # predictions are uncertain. Confident ones would only repeat their own errors.
    doubt = (1 - result.exp().amax(1).mean()) / (1 - prior.max())
    counts = result.exp().sum(0) + len(prior) * prior
    return (result + (2 * doubt).square().clamp_max(1) * (counts / prior).log()).log_softmax(1)


def _whitened_logs(module: nn.Module, x: Tensor) -> Tensor | None:
    """The tangent vectors at the mean of a pipeline's `Recenter`, if it has one for matrices."""
    for k, step in enumerate(module if isinstance(module, Pipeline) else ()):
        if isinstance(step, Recenter) and step.covariance is None:
            return tangent_vectors(step.whiten(module[:k](x))).flatten(1)  # type: ignore[index]
    return None


class DomainAdaptation(Layer):
    """Adapts a fitted `module` to each domain of a batch, from that domain's unlabelled samples.

    `forward(x, domains)` calls the module's `adapt` for each domain. Without `domains` it only
    runs the module. `adapt(x)` gives an ordinary module for one domain.

    `class_shares` are those of the training samples, if the module gives logits, and
    `weighted_shares` the same under the training weights. A domain's mean is then weighted
    towards those shares, by the predicted classes, and each prediction is smoothed with those of
    similar samples. `balanced` states that every domain has the classes in those shares.
    `unadapted` is a second model, trained without adaptation; the two are mixed 60:40. `head`
    names the layer whose input holds the features, if not the last with parameters; "" stands for
    the outputs.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> y = torch.arange(40) % 2
        >>> x = nn.Covariance()(torch.randn(40, 3, 200) * (1 + y.view(-1, 1, 1)))
        >>> model = nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead()).fit(x, y)
        >>> louder, subject = 100 * x, torch.zeros(40)
        >>> nn.DomainAdaptation(model, [0.5, 0.5])(louder, subject).argmax(1).equal(y)
        True
    """

    def __init__(
        self,
        module: nn.Module,
        class_shares: Sequence[float] | None = None,
        *,
        weighted_shares: Sequence[float] | None = None,
        balanced: bool = False,
        unadapted: nn.Module | None = None,
        head: str | None = None,
    ) -> None:
        super().__init__()
        if class_shares is None and balanced:
            raise ValueError("balanced needs the training shares of classes, and there are none")
        self.module, self.unadapted, self.balanced, self.head = module, unadapted, balanced, head
        self.class_shares, self.weighted_shares = (
            None if values is None else [float(value / sum(values)) for value in values]
            for values in (class_shares, weighted_shares)
        )

    def _prior(self, values: list[float] | None) -> Tensor:
        return torch.tensor(values or self.class_shares, dtype=torch.float64, device="cpu")

    def mixed(self, module: nn.Module) -> nn.Module:
        """`module`, with the unadapted model beside it if there is one."""
        if self.unadapted is None:
            return module
        return Ensemble([module, self.unadapted], [1 - _UNADAPTED_WEIGHT, _UNADAPTED_WEIGHT])

    @torch.no_grad()
    def centred(self, x: Samples) -> nn.Module:
        """The module alone, adapted to one domain."""
        is_weighted = self.class_shares is not None and not self.balanced and len(x) > 1
        x = take(x, some_of(len(x), SAMPLES_IN_A_DOMAIN)) if is_weighted else x
        module = adapted(self.module, x)
        for _ in range(_CENTRING_ROUNDS if is_weighted else 0):
            probabilities = (2 * mapped(module, x).cpu().double()).softmax(1)
            module = adapted(self.module, x, balancing_weights(probabilities, self._prior(None)))
        return module

    def adapt(self, x: Samples) -> nn.Module:
        """An ordinary module for the domain of these samples, which does not smooth."""
        return self.mixed(self.centred(x))

    def features(self, x: Tensor) -> Tensor:
        return head_input(self.module, x, self.head)

    def one_domain(self, x: Samples) -> Tensor:
        """The outputs for samples that all come from one domain."""
        module, proportions = self.centred(x), self.class_shares
        logits = mapped(self.mixed(module), x)
        if proportions is None or len(x) < 2 * len(proportions):
            return logits

        def features_of(batch: Tensor) -> Tensor:
            logs = _whitened_logs(module, batch)
            return (head_input(module, batch, self.head) if logs is None else logs).cpu()

        prior = self._prior(proportions)
        tilt = (self._prior(self.weighted_shares) / prior).clamp_min(1e-6).log()
        order = np.random.default_rng(0).permutation(len(x))
        parts = np.array_split(order, math.ceil(len(order) / _MOST_TOGETHER))
        with torch.no_grad():
            plain, features = logits.cpu().double() - tilt, mapped(features_of, x)
            smooth = [_smoothed(plain[r], features[r], prior, self.balanced) for r in parts]
            change = in_order(smooth, parts) - plain
        return logits + change.to(logits.dtype).to(logits.device)

    def forward(self, x: Tensor, domains: Any = None) -> Tensor:
        if domains is None:
            return self.mixed(self.module)(x)
        labels = np.asarray(domains.cpu() if isinstance(domains, Tensor) else domains)
        members = members_of(np.broadcast_to(labels, len(x)))
        return in_order([self.one_domain(take(x, rows)) for rows in members], members)
