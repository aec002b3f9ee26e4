"""k-means on the sphere and on SPD(2): five clouds of thirty points."""

import torch
from sklearn.metrics import adjusted_rand_score

from experiments.harness import Experiment, panels
from torchriem.manifolds import SPD, Sphere
from torchriem.stats import kmeans, point_cloud


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
    title = (
        f"k-means on {config.clouds} clouds of {config.points} points, coloured by cluster found"
    )
    figure, axes = panels(
        1, 2, title, 5.2, subplot_kw={"projection": "3d", "computed_zorder": False}
    )
    rows = []
    spaces = {
        "S^2": (Sphere(), (3,), "Unit sphere S²", "xyz"),
        "SPD(2)": (SPD(), (2, 2), "Positive definite 2 x 2 matrices", ("X₁₁", "X₁₂", "X₂₂")),
    }
    truth = torch.arange(config.clouds).repeat(config.points)
    for (name, (manifold, shape, title, labels)), panel in zip(spaces.items(), axes, strict=True):
        perfect = dict.fromkeys(config.restarts, 0)
        for trial in range(config.trials):
            centres = manifold.random(config.clouds, *shape, dtype=torch.float64)
            points = point_cloud(centres, config.points, config.radius, manifold).flatten(0, 1)
            for restarts in perfect:
                result = kmeans(points, config.clouds, manifold, seed=trial, restarts=restarts)
                perfect[restarts] += adjusted_rand_score(truth, result.labels) == 1
        rows.append([name, *(f"{count} of {config.trials}" for count in perfect.values())])
        entries = slice(None) if name == "S^2" else [0, 1, 3]
        panel.scatter(*points.flatten(1)[:, entries].T, c=[f"C{k}" for k in result.labels], s=12)
        centroids = result.centroids.flatten(1)[:, entries].T
        panel.plot(*centroids, "k+", markersize=11, label="Centroid of a cluster")
        panel.set(title=title, xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
        panel.set_box_aspect((1, 1, 1), zoom=0.82)
        panel.locator_params(nbins=3)
        for axis in (panel.xaxis, panel.yaxis, panel.zaxis):
            axis.labelpad, axis.pane.fill = 12, False
    experiment.table(["Space", *(f"All labels right, {k} start(s)" for k in config.restarts)], rows)
    experiment.figure(figure)


if __name__ == "__main__":
    main()
