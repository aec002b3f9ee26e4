"""Privacy loss of composed Gaussian mechanisms, under add-or-remove-one adjacency."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torchriem._errors import import_extra

_FINEST_SPACING, _COARSEST_SPACING, _GRID_POINTS = 1e-4, 0.5, 1e6
_LEAST_NOISE = 1e-30


class Release(NamedTuple):
    """`steps` noisy sums, each over a Poisson sample."""

    sample_rate: float
    noise_multiplier: float
    steps: int


def check_delta(delta: float) -> None:
    if not 0 < delta < 1:
        raise ValueError(f"delta must be between 0 and 1, not {delta}")


def check_release(release: Release) -> None:
    rate, noise, steps = release
    if not 0 < rate <= 1:
        raise ValueError(f"sample_rate must be above 0 and at most 1, not {rate}")
    if not 0 <= noise < math.inf:
        raise ValueError(f"noise_multiplier must be finite and not negative, not {noise}")
    if steps < 0 or steps != int(steps):
        raise ValueError(f"steps must be a whole number, not {steps}")


def _loss_range(releases: tuple[Release, ...]) -> float:
    """Roughly how wide a range of privacy losses the accountant must hold."""
    widest, variance = 0.0, 0.0
    for rate, noise, steps in releases:
        drift = 1 / max(noise, 1e-50) ** 2
        widest = max(widest, drift + 20 * math.sqrt(drift))
        # The variance of one step's loss: that of a rare large one, or of many small ones.
        variance += steps * min(rate * (drift + drift**2), rate**2 * math.expm1(min(drift, 50)))
    return widest + 20 * math.sqrt(variance)


@functools.lru_cache(4096)
def composed_epsilon(releases: tuple[Release, ...], delta: float) -> float:
    check_delta(delta)
    for release in releases:
        check_release(release)
    dp = import_extra("dp_accounting", "privacy", "Privacy accounting")
    releases = tuple(release for release in releases if release.steps)
    if any(noise < _LEAST_NOISE for _, noise, _ in releases):
        return math.inf
    # A coarser grid, like Renyi accounting, bounds epsilon from above in bounded memory.
    spacing = max(_FINEST_SPACING, _loss_range(releases) / _GRID_POINTS)
    relation = dp.NeighboringRelation.ADD_OR_REMOVE_ONE
    if spacing <= _COARSEST_SPACING:
        accountant = dp.pld.PLDAccountant(relation, spacing)
    else:
        accountant = dp.rdp.RdpAccountant(range(2, 65), relation)
    for rate, noise, steps in releases:
        event = dp.GaussianDpEvent(noise)
        accountant.compose(
            event if rate == 1 else dp.PoissonSampledDpEvent(rate, event), int(steps)
        )
    return float(accountant.get_epsilon(delta))


def epsilon(sample_rate: float, noise_multiplier: float, steps: int, delta: float) -> float:
    """The epsilon of `steps` steps of DP-RSGD, by dp-accounting's PLD accountant.

    For data sets D and D' that differ by one example, added or removed, any set S of outcomes then
    has P(S | D) <= exp(epsilon) P(S | D') + delta (Dwork and Roth 2014).

    Example:
        >>> from torchriem.privacy import epsilon
        >>> round(epsilon(sample_rate=1.0, noise_multiplier=10.0, steps=1, delta=1e-5), 2)
        0.34
        >>> round(epsilon(sample_rate=1.0, noise_multiplier=20.0, steps=4, delta=1e-5), 2)
        0.34
    """
    return composed_epsilon((Release(sample_rate, noise_multiplier, steps),), delta)


def calibrate(plan: Callable[[float], tuple[Release, ...]], epsilon: float, delta: float) -> float:
    """The least noise multiplier, to 0.5%, whose `plan` stays within the budget."""
    if not 0 < epsilon < math.inf:
        raise ValueError(f"epsilon must be positive and finite, not {epsilon}")

    def suffices(noise: float) -> bool:
        return composed_epsilon(plan(noise), delta) <= epsilon

    # The search comes from above, because the accountant is slow for very little noise.
    high = 8.0
    while not suffices(high):
        high *= 2
        if high > 1e7:
            raise ValueError(f"epsilon {epsilon} is too small for the accountant to certify")
    while high > 0.2 and suffices(high / 1.5):
        high /= 1.5
    low = high / 1.5
    while high > 1.005 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def noise_multiplier(sample_rate: float, epsilon: float, steps: int, delta: float) -> float:
    """The noise at which `steps` steps of DP-RSGD spend at most, and nearly, `epsilon`.

    Example:
        >>> from torchriem import privacy
        >>> noise = privacy.noise_multiplier(sample_rate=0.1, epsilon=0.1, steps=10, delta=1e-5)
        >>> 0.099 < privacy.epsilon(0.1, noise, steps=10, delta=1e-5) <= 0.1
        True
    """
    return calibrate(lambda noise: (Release(sample_rate, noise, steps),), epsilon, delta)
