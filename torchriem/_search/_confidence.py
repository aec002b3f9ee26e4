"""From a blend's held-out scores to probabilities that are as sure as they are right."""

from torch import Tensor

from torchriem._search._held_out import CrossValidation
from torchriem.nn.internal import likeliest_gains

_UNEVEN, _ROUNDS = 2, 12  # the ratio of the commonest class to the rarest
# The gain in deviance that the best of many candidates reaches by luck. The factor is shrunk by its
# share of the whole gain, down to this fraction.
_LUCK, _LEAST_FRACTION = 3.0, 0.4


def best_factor(validation: CrossValidation, scores: Tensor) -> tuple[float, Tensor | None]:
    """The factor from scores to outputs, and offsets on the logits if the classes are uneven.

    Without those, sharper scores would make a rare class likelier on average than it is.
    """
    if not validation.examples.has_classes:
        flat = validation.flat(scores)
        slope = float(flat @ validation.flat(validation.targets) / (flat @ flat + 1e-30))
        return max(0.01, slope), None
    truth, weight = validation.targets + validation.mean, validation.weight * validation.is_known
    scores, prior, shares = scores[:1], validation.log_prior, weight @ truth
    gain = likeliest_gains(scores, truth, weight, prior)
    ratios = ((gain * scores + prior).log_softmax(2)[0] - prior) * truth
    fraction = max(_LEAST_FRACTION, 1 - _LUCK / max(_LUCK, 2 * float(weight @ ratios.sum(1))))
    if shares.max() <= _UNEVEN * shares[shares > 0].min():
        return fraction * float(gain), None
    bias = prior
    for _ in range(_ROUNDS):
        expected = weight @ (fraction * gain * scores + bias).softmax(2)[0]
        bias = bias + ((shares + 1) / (expected + 1)).log()
        gain = likeliest_gains(scores, truth, weight, bias)
    return fraction * float(gain), bias - prior
