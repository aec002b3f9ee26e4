"""Privacy loss of composed Gaussian mechanisms, under add-or-remove-one adjacency."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from torchriem._errors import import_extra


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


@functools.lru_cache(4096)
def composed_epsilon(releases: tuple[Release, ...], delta: float) -> float:
    check_delta(delta)
    for release in releases:
        check_release(release)
    dp = import_extra("dp_accounting", "privacy", "Privacy accounting")
    accountant = dp.pld.PLDAccountant(dp.NeighboringRelation.ADD_OR_REMOVE_ONE)
    for rate, noise, steps in releases:
        if steps and not noise:
            return math.inf
        if steps:
            event = dp.GaussianDpEvent(noise)
            accountant.compose(
                event if rate == 1 else dp.PoissonSampledDpEvent(rate, event), int(steps)
            )
    return float(accountant.get_epsilon(delta))


def epsilon(sample_rate: float, noise_multiplier: float, steps: int, delta: float) -> float:
    """The epsilon of `steps` steps of DP-RSGD, by dp-accounting's PLD accountant."""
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
    """The noise at which `steps` steps of DP-RSGD spend at most, and nearly, `epsilon`."""
    return calibrate(lambda noise: (Release(sample_rate, noise, steps),), epsilon, delta)
