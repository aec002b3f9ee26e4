"""Hand gestures and polarimetric radar, by the protocols of published networks."""

from typing import Any

import numpy as np
import scipy.ndimage

from experiments.harness import Experiment, cell

MODELS = {"ChartNet": "chartnet", "`auto`": "auto"}


def gestures(arrays: dict[str, np.ndarray], labels: str) -> dict[str, Any]:
    """The sequences at their own lengths."""
    trials = np.split(arrays["frames"].astype(np.float32), arrays["lengths"].cumsum()[:-1], 1)
    return {"source": (trials, arrays[labels], arrays["groups"]), "test": arrays["test"]}


def window_means(scene: dict[str, np.ndarray], windows: list[list[int]]) -> np.ndarray:
    """Each labelled pixel's mean coherency matrix in each window of (size, down, right)."""
    rows, columns = np.nonzero(scene["y"])
    planes = np.pad(scene["planes"].astype(float), ((0, 0), (6, 6), (6, 6)), "reflect")
    matrices = np.zeros((len(rows), len(windows), 3, 3), np.complex64)
    for k, (size, down, right) in enumerate(windows):
        means = scipy.ndimage.uniform_filter(planes, (1, size, size))
        means = means[:, rows + 6 + down, columns + 6 + right].T
        matrices[:, k, range(3), range(3)] = means[:, :3]
        matrices[:, k, *np.triu_indices(3, 1)] = means[:, 3::2] + 1j * means[:, 4::2]
        matrices[:, k, *np.tril_indices(3, -1)] = means[:, 3::2] - 1j * means[:, 4::2]
    return matrices[:, 0] if len(windows) == 1 else matrices


def radar(scene: dict[str, np.ndarray], x: np.ndarray, by_field: bool) -> dict[str, Any]:
    """With `by_field`, every third field of each crop is tested, and none of its pixels trains."""
    y, is_drawn, fields = (scene[key][scene["y"] > 0] for key in ("y", "train", "field"))
    if not by_field:
        return {"source": (x, y), "test": ~is_drawn}
    unseen = np.concatenate([np.unique(fields[y == crop])[1::3] for crop in np.unique(y)])
    test = np.isin(fields, unseen)
    used = test | is_drawn
    return {"source": (x[used], y[used], fields[used]), "test": test[used]}


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, sets, published = experiment.config, {}, []
    hands, scene = experiment.arrays("shrec17_hands"), experiment.arrays("flevoland_scene")
    for suffix, model in (("", {}), (", told the skeleton", {"front_end": ";".join(config.hand)})):
        for labels, classes, figure in (("y", 14, 94.6), ("y28", 28, 91.9)):
            sets[f"SHREC'17, {classes} gestures{suffix}"] = gestures(hands, labels) | {
                "model": model
            }
            published.append(figure)
    for name, windows in config.windows.items():
        x = window_means(scene, windows)
        sets[f"Flevoland, {name}"] = radar(scene, x, False)
        sets[f"Flevoland, {name}, unseen fields"] = radar(scene, x, True)
        published += [96.0, ""]
    scores = experiment.compared(sets, MODELS).scores
    rows = zip(sets, published, strict=True)
    experiment.table(
        ["Task", "Published", *MODELS],
        [[name, figure, *(cell(scores[name, label]) for label in MODELS)] for name, figure in rows],
    )


if __name__ == "__main__":
    main()
