"""Means of real data: smoothing diffusion tensors, and averaging measured rotations."""

import itertools
import math
from typing import Any

import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from experiments.harness import Experiment, panels
from torchriem.manifolds import SPD, SpecialOrthogonal
from torchriem.stats import solve_karcher_mean

ROTATIONS = SpecialOrthogonal()


def neighbourhoods(field: Tensor, valid: Tensor, deviation: float) -> tuple[Tensor, Tensor]:
    """Each voxel's 27 neighbours, and Gaussian weights that are zero for what is missing."""
    offsets = torch.tensor(list(itertools.product((-1, 0, 1), repeat=3)))
    places = torch.cartesian_prod(*map(torch.arange, valid.shape)) + offsets[:, None]
    clamped = torch.minimum(places.clamp_min(0), torch.tensor(valid.shape) - 1)
    usable = (clamped == places).all(-1) & valid[clamped.unbind(-1)]
    weights = usable * (-offsets.square().sum(1, keepdim=True).double() / (2 * deviation**2)).exp()
    return torch.where(usable[..., None, None], field[clamped.unbind(-1)], torch.eye(3)), weights


def anisotropy(tensors: Tensor) -> Tensor:
    values = torch.linalg.eigvalsh(tensors)
    return 1.5**0.5 * (values - values.mean(-1, keepdim=True)).norm(dim=-1) / values.norm(dim=-1)


def smooth_tensors(experiment: Experiment, axes: Any) -> None:
    arrays, shape = experiment.arrays("dti_small64d_tensors"), experiment.config.volume
    field = torch.from_numpy(arrays["X"]).double().view(*shape, 3, 3)
    valid = torch.from_numpy(arrays["is_spd"]).view(shape)
    points, weights = neighbourhoods(field, valid, experiment.config.deviation)
    solution, shares = solve_karcher_mean(points, weights=weights), weights / weights.sum(0)
    fields = {
        "measured": field.flatten(0, 2),
        "Karcher mean": solution.point,
        "arithmetic mean": (shares[..., None, None] * points).sum(0),
    }
    log_volumes, kept, rows = (shares * points.logdet()).sum(0), valid.flatten(), []
    for (name, tensors), panel in zip(fields.items(), axes, strict=False):
        volume = tensors.view(*shape, 3, 3)
        pairs = valid[1:] & valid[:-1]
        roughness = SPD().dist(volume[1:][pairs], volume[:-1][pairs]).mean()
        swelling = (
            "" if name == "measured" else f"{(tensors.logdet() - log_volumes).exp().median():.2f}"
        )
        definite = int((torch.linalg.eigvalsh(tensors)[:, 0] > 0).sum())
        rows.append(
            [
                name,
                definite,
                f"{roughness:.2f}",
                f"{anisotropy(tensors[kept]).mean():.2f}",
                swelling,
            ]
        )
        image = panel.imshow(anisotropy(volume[:, :, shape[2] // 2]), vmin=0, vmax=1, cmap="magma")
        panel.set(title=f"Tensors: {name}", xlabel="Voxel column", ylabel="Voxel row")
        panel.locator_params(integer=True)
        panel.grid(False)
    axes[2].figure.colorbar(
        image, cax=axes[2].inset_axes((1.05, 0, 0.06, 1)), label="Fractional anisotropy"
    )
    header = [
        "Tensors",
        "Positive definite",
        "Distance to the next voxel",
        "Anisotropy",
        "Determinant's swelling",
    ]
    experiment.table(header, rows, "tensors")


def degrees(x: Tensor, y: Tensor) -> Tensor:
    return ROTATIONS.dist(x, y) * 180 / math.pi / math.sqrt(2)


def average_rotations(experiment: Experiment, axes: Any) -> None:
    poses = experiment.arrays("tum_fr2_desk_rotations")
    joints = torch.from_numpy(experiment.arrays("hdm05_rotations")["X"]).double()
    sets = {
        "TUM, true x estimated^T": torch.from_numpy(
            poses["X"] @ poses["R_est"].swapaxes(1, 2)
        ).double()
    }
    sets |= {f"HDM05 {name}": joints[:, k] for k, name in enumerate(("root", "humerus", "femur"))}
    rows = []
    for index, (name, rotations) in enumerate(sets.items()):
        rotations = ROTATIONS.projx(rotations)
        newton, flow = (
            solve_karcher_mean(rotations, ROTATIONS, step=step) for step in ("armijo", "unit")
        )
        chordal = torch.from_numpy(Rotation.from_matrix(rotations.numpy()).mean().as_matrix())
        spread, mean = degrees(newton.point, rotations), newton.point
        angles = (
            degrees(torch.eye(3).double(), mean),
            spread.square().mean().sqrt(),
            degrees(mean, chordal),
        )
        rows.append(
            [
                name,
                len(rotations),
                *(f"{angle:.2f}°" for angle in angles),
                f"{newton.iterations} / {flow.iterations}",
            ]
        )
        label = name.replace("x estimated^T", "against estimated")
        axes[min(index, 1)].hist(
            spread, 40, histtype="step", label=label, color=f"C{index}", lw=1.5
        )
        axes[2].semilogy(newton.history, f"C{index}o-", markersize=4)
        axes[2].semilogy(flow.history, f"C{index}:")
    for panel, title in zip(axes, ("TUM camera rotations", "HDM05 body rotations"), strict=False):
        panel.set(title=title, xlabel="Angle from the mean (°)", ylabel="Number of rotations")
    axes[2].plot([], "ko-", label="Newton")
    axes[2].plot([], "k:", label="Unit-step gradient flow")
    axes[2].set(title="Newton against the flow", xlabel="Iteration", ylabel="Gradient norm")
    header = [
        "Rotations",
        "Count",
        "Mean's angle",
        "RMS spread",
        "From SciPy's chordal mean",
        "Steps, Newton / flow",
    ]
    experiment.table(header, rows, "rotations")


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    figure, axes = panels(2, 3, "Smoothing diffusion tensors, and averaging rotations", 7)
    smooth_tensors(experiment, axes[:3])
    average_rotations(experiment, axes[3:])
    experiment.figure(figure)


if __name__ == "__main__":
    main()
