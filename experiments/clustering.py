"""k-means on the sphere and on SPD(2): five clouds of thirty points."""

import torch
from sklearn.metrics import adjusted_rand_score

from experiments.harness import Experiment, panels
from torchriem.manifolds import SPD, Sphere
from torchriem.stats import kmeans, point_cloud


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
    (figure, axes) = panels(1, 2, subplot_kw={"projection": "3d"})
    rows = []
    spaces = {"S^2": (Sphere(), (3,), "xyz"), "SPD(2)": (SPD(), (2, 2), ("X11", "X12", "X22"))}
    truth = torch.arange(config.clouds).repeat(config.points)
    for (name, (manifold, shape, labels)), panel in zip(spaces.items(), axes, strict=True):
        perfect = dict.fromkeys(config.restarts, 0)
        for trial in range(config.trials):
            centres = manifold.random(config.clouds, *shape, dtype=torch.float64)
            points = point_cloud(centres, config.points, config.radius, manifold).flatten(0, 1)
            for restarts in perfect:
                result = kmeans(points, config.clouds, manifold, seed=trial, restarts=restarts)
                perfect[restarts] += adjusted_rand_score(truth, result.labels) == 1
        rows.append([name, *(f"{count} of {config.trials}" for count in perfect.values())])
        entries = slice(None) if name == "S^2" else [0, 1, 3]
        panel.scatter(*points.flatten(1)[:, entries].T, c=result.labels, cmap="tab10", vmax=10, s=6)
        panel.scatter(*result.centroids.flatten(1)[:, entries].T, color="black", marker="+", s=90)
        panel.set(
            title=name, **{f"{axis}label": label for axis, label in zip("xyz", labels, strict=True)}
        )
        panel.set_box_aspect(None, zoom=0.82)
        panel.locator_params(nbins=3)
    experiment.table(["Space", *(f"All labels right, {k} start(s)" for k in config.restarts)], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
