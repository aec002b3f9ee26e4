"""Which trials `auto` rejects, how often its sets hold the truth, and its calibration error."""

import warnings
from collections.abc import Iterator

import numpy as np

from experiments.harness import Experiment
from experiments.no_tuning import parts
from torchriem import SPDClassifier
from torchriem.training._report._confidence import calibration_error

TIME_POINTS = 200  # of the trials behind a covariance


def spoiled(x: np.ndarray, are_signals: bool, gain: float) -> Iterator[np.ndarray]:
    """White noise at each channel's usual size; then one dead, loud or noisy channel a trial."""
    random, (count, n) = np.random.default_rng(0), x.shape[:2]
    if not are_signals:  # trials that have exactly these covariances
        values, vectors = np.linalg.eigh(x.astype(float))
        frames = np.linalg.qr(random.normal(size=(count, TIME_POINTS, n)))[0]
        x = vectors * (TIME_POINTS * values.clip(0))[:, None] ** 0.5 @ frames.mT
    noise, sizes = random.normal(size=x.shape), x.std(-1, keepdims=True)
    chosen = np.eye(n)[random.integers(n, size=count)][..., None]
    faults = x * (1 - chosen), x * (1 + (gain - 1) * chosen), x + gain * chosen * sizes * noise
    for z in (np.median(sizes, 0) * noise, *faults):
        yield z if are_signals else z @ z.mT / TIME_POINTS


def main() -> None:
    experiment, rows = Experiment(__file__, __doc__), []
    config = experiment.config
    warnings.simplefilter("ignore")  # notes on singular sets
    for name, settings in config.sets.items():
        arrays, are_signals = experiment.arrays(name), name.endswith("signals")
        train, (x, y, groups) = parts(arrays, settings.get("test_groups"))
        rate = float(arrays["sfreq"]) if are_signals and "sfreq" in arrays else None
        model = SPDClassifier(sfreq=rate, random_state=0).fit(*train)
        rejected = [
            1 - model.is_familiar(z).mean() for z in (x, *spoiled(x, are_signals, config.gain))
        ]
        shares, sets = model.predict_proba(x), model.predict_set(x, config.coverage)
        is_covered = sets[np.arange(len(y)), np.searchsorted(model.classes_, y)]
        each = (
            [is_covered[groups == g].mean() for g in np.unique(groups)]
            if groups is not None
            else []
        )
        worst = f"{100 * min(each):.0f}" if 2 < len(each) < 50 else ""
        error = calibration_error(shares.max(1), model.classes_[shares.argmax(1)] == y)
        rows.append([
            name.split("_")[0] + " signals" * are_signals, *(f"{100 * r:.1f}" for r in rejected),
            f"{100 * is_covered.mean():.1f}", worst,
            f"{sets.sum(1).mean():.1f} of {sets.shape[1]}", f"{error:.3f}",
        ])  # fmt: skip
        print(rows[-1], flush=True)
    kinds = "Ordinary", "White noise", "Dead", "Loud", "Noisy"
    experiment.table(["Set", *kinds], [row[:6] for row in rows], "rejected")
    titles = "Coverage", "Of the worst subject", "Classes in a set", "Calibration error"
    experiment.table(["Set", *titles], [row[:1] + row[6:] for row in rows], "sets")


if __name__ == "__main__":
    main()
