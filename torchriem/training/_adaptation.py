"""What the unlabelled trials of a new group add to a classifier, beyond their mean."""

import math

import numpy as np
import torch
from torch import Tensor

from torchriem.training._blend._gram import Pairs
from torchriem.training._blend._ridge import gains

# The kernel is exp(-_WIDTH d), where d is 1 for a usual pair.
_WIDTH, _PENALTY, _ROUNDS = 0.5, 0.1, 5
_STRENGTH, _BALANCED_STRENGTH = 0.7, 1.5
# The neighbours count half for a sample whose class has this many in the group.
_FEW = 15
_MOST_TOGETHER = 1500


def evening_weights(probabilities: Tensor, shares: Tensor) -> Tensor:
    """Weights under which the samples' classes have these shares, as far as they are present."""
    own = probabilities.mean(0) + 0.5 / len(probabilities)
    weights = probabilities @ (shares / own)
    return weights / weights.mean()


def training_balance(codes: Tensor, groups: np.ndarray, shares: Tensor) -> np.ndarray:
    """`evening_weights` within each group, for known classes."""
    table, weights = torch.nn.functional.one_hot(codes, len(shares)).double(), np.ones(len(codes))
    for group in np.unique(groups):
        weights[groups == group] = evening_weights(table[groups == group], shares).numpy()
    return weights


def _with_shares(logits: Tensor, shares: Tensor) -> Tensor:
    """Sinkhorn's scaling: the nearest log-probabilities whose mean is these shares."""
    for _ in range(30):
        logits = logits.log_softmax(1)
        logits = logits - logits.logsumexp(0) + shares.log()
    return logits.log_softmax(1)


def _leave_one_out(features: Tensor, weights: Tensor) -> Tensor:
    """The matrix that gives each sample what kernel ridge regression on the others predicts."""
    features = features - features.mean(0)
    pairs = Pairs(features, features)
    squares = pairs.half_squares.double() / pairs.products.diagonal().mean().clamp_min(1e-30)
    inverse = torch.linalg.inv(1 + (-_WIDTH * squares).exp() + (_PENALTY / weights).diag())
    return (-inverse / inverse.diagonal().unsqueeze(1)).fill_diagonal_(0)


def _smoothed(logits: Tensor, features: Tensor, shares: Tensor, is_balanced: bool) -> Tensor:
    def normalised(values: Tensor) -> Tensor:
        return _with_shares(values, shares) if is_balanced else values.log_softmax(1)

    result, strength = normalised(logits), None
    # Nothing but known shares keeps a rare class from being drawn into a common one.
    counts = result.exp().sum(0)
    trust = 1 if is_balanced else (result.exp() @ (counts / (counts + _FEW))).unsqueeze(1)
    smoother = _leave_one_out(features, evening_weights(result.exp(), shares))
    for _ in range(_ROUNDS):
        soft = result.exp()
        targets = soft - evening_weights(soft, shares) @ soft / len(soft)
        scores = smoother @ targets
        if strength is None:  # a group whose classes form no clusters is left as it is
            explained = 1 - (targets - scores).square().sum() / (targets.square().sum() + 1e-12)
            strength = explained.clamp(0, 1) * (_BALANCED_STRENGTH if is_balanced else _STRENGTH)
        gain = gains(scores[None], soft, torch.ones_like(soft[:, 0]), shares.log())[0]
        result = normalised(logits + trust * strength * gain * scores)
    if is_balanced:
        return result
    # The network's prior is the training shares. The group's own, as predicted, take their place
    # as far as the samples leave doubt: where they do not, that would only repeat its errors.
    doubt = (1 - result.exp().amax(1).mean()) / (1 - shares.max())
    counts = result.exp().sum(0) + len(shares) * shares
    return (result + (2 * doubt).square().clamp_max(1) * (counts / shares).log()).log_softmax(1)


def refined(logits: Tensor, features: Tensor, shares: Tensor, is_balanced: bool) -> Tensor:
    """One group's logits, drawn towards those of each sample's neighbours in `features`.

    If `is_balanced`, the group is taken to have the classes in these shares.
    """
    if len(logits) < 2 * len(shares):
        return logits
    result = torch.empty_like(logits)
    order = np.random.default_rng(0).permutation(len(logits))
    for rows in np.array_split(order, math.ceil(len(order) / _MOST_TOGETHER)):
        own = _smoothed(logits[rows].double(), features[rows], shares, is_balanced)
        result[rows] = own.to(result)
    return result
