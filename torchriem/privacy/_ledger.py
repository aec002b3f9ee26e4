"""A record of what has been released from one data set."""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import filelock

from torchriem._atomic import write_json
from torchriem.privacy._accounting import Release, check_delta, check_release, composed_epsilon

_FORMAT_VERSION = 1
Steps = Counter[tuple[float, float]]


class BudgetExhaustedError(RuntimeError):
    """A release would take a ledger past its budget, and was not made.

    Example:
        >>> from torchriem.privacy import BudgetExhaustedError, Ledger
        >>> try:
        ...     Ledger(epsilon=0.1, delta=1e-5).spend(sample_rate=1.0, noise_multiplier=10.0)
        ... except BudgetExhaustedError as error:
        ...     print(error)
        the privacy budget of epsilon 0.1 at delta 1e-05 does not cover another release
    """


def _counted(releases: Iterable[Release]) -> Steps:
    steps: Steps = Counter()
    for release in releases:
        check_release(release)
        steps[float(release.sample_rate), float(release.noise_multiplier)] += int(release.steps)
    return steps


def _listed(steps: Steps) -> tuple[Release, ...]:
    return tuple(Release(*kind, count) for kind, count in sorted(steps.items()))


def _one_name(path: Path) -> Path:
    """The file itself, wherever the process goes and whichever link leads there."""
    return Path(os.path.realpath(path if path.exists() else path.expanduser()))


class Ledger:
    """Refuses any release that would exceed the budget (epsilon, delta).

    With a `path` it survives restarts: each release is on disk before it is computed.
    A stored ledger opens only with the budget that it was created with. Symbolic links are
    followed, and a file with several hard links is refused.

    Example:
        >>> from torchriem.privacy import Ledger
        >>> ledger = Ledger(epsilon=1.0, delta=1e-5)
        >>> ledger.spend(sample_rate=1.0, noise_multiplier=10.0)
        >>> round(ledger.spent(), 2)
        0.34
    """

    def __init__(
        self, epsilon: float, delta: float, path: str | os.PathLike[str] | None = None
    ) -> None:
        check_delta(delta)
        if not epsilon > 0:
            raise ValueError(f"epsilon must be positive, not {epsilon}")
        self.epsilon, self.delta = float(epsilon), float(delta)
        self.path = None if path is None else _one_name(Path(path))
        self._steps: Steps = Counter()
        self._affordable: Steps = Counter()
        self._read()

    def _read(self) -> None:
        if self.path is None or not self.path.exists():
            return
        if self.path.stat().st_nlink > 1:
            raise ValueError(
                f"the privacy ledger {self.path} has a second name (a hard link), which would not "
                "learn what is spent here; remove that, or make it a symbolic link"
            )
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8-sig"))
            if stored["format_version"] > _FORMAT_VERSION:
                raise ValueError("a newer torchriem wrote it")
            budget = float(stored["epsilon"]), float(stored["delta"])
            steps = _counted(Release(**release) for release in stored["releases"])
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"the privacy ledger {self.path} cannot be read ({error}); restore it, "
                "since a new one would forget what has been spent"
            ) from error
        if budget != (self.epsilon, self.delta):
            raise ValueError(
                f"the privacy ledger {self.path} has the budget {budget}, "
                f"not {self.epsilon, self.delta}"
            )
        self._steps |= steps  # an older copy put in its place must not make it forget

    def _releases(self) -> tuple[Release, ...]:
        self._read()
        return _listed(self._steps)

    def _holds(self, releases: Iterable[Release]) -> bool:
        return _counted(releases) <= _counted(self._releases())

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Two processes must not both spend the last of a budget."""
        if self.path is None:
            yield
            return
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(self.path.with_name(f".{self.path.name}.lock")):
            yield

    def _allows(self, steps: Steps) -> bool:
        """Fewer steps never cost more, so the accountant is asked only about a new high."""
        if steps <= self._affordable or self.epsilon == float("inf"):
            return True
        allowed = composed_epsilon(_listed(steps), self.delta) <= self.epsilon
        if allowed:
            self._affordable = steps
        return allowed

    def _expect(self, plan: Iterable[Release]) -> None:
        """Check a whole plan once, so that its parts need no check."""
        self._allows(_counted(plan))

    def _charge(self, releases: Iterable[Release]) -> None:
        with self._locked():
            self._read()
            steps = self._steps + _counted(releases)
            if not self._allows(steps):
                raise BudgetExhaustedError(
                    f"the privacy budget of epsilon {self.epsilon:g} at delta {self.delta:g} "
                    "does not cover another release"
                )
            if self.path is not None:
                header = {
                    "format_version": _FORMAT_VERSION,
                    "epsilon": self.epsilon,
                    "delta": self.delta,
                }
                write_json(self.path, header | {"releases": [r._asdict() for r in _listed(steps)]})
            self._steps = steps

    def spend(self, sample_rate: float, noise_multiplier: float, steps: int = 1) -> None:
        """Record releases that are about to be made, or raise BudgetExhaustedError."""
        self._charge([Release(sample_rate, noise_multiplier, steps)])

    def spent(self) -> float:
        """The epsilon of all releases so far, at the ledger's delta."""
        return composed_epsilon(self._releases(), self.delta)
