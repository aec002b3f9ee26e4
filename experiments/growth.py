"""How time and memory grow with the matrix size, the sample count, threads and iterations."""

import functools
from collections.abc import Callable

import torch

import torchriem
from experiments import workloads
from experiments.harness import Experiment, log_ticks, panels, peak_mebibytes, random_spd, seconds


def tasks(n: int, count: int) -> dict[str, Callable[[], object]]:
    x = random_spd(count, n, spread=0.6)
    return {
        "eigh": lambda: torchriem.linalg.eigh(x),
        "mean": lambda: torchriem.karcher_mean(x, tol=workloads.TOLERANCE),
        "training step": workloads.step_case((n, max(2, n // 2)), count, torch.float64).ours,
    }


def backward_memory(n: int, count: int, steps: int) -> list[str]:
    points = random_spd(count, n, spread=1.5).requires_grad_()

    def peak(mean: Callable[[torch.Tensor], torch.Tensor]) -> str:
        return f"{peak_mebibytes(lambda: torch.autograd.grad(mean(points).sum(), points)):.0f}"

    flow = {"method": "flow", "init": points.detach().mean(0)}  # where the unrolled one starts
    history = torchriem.stats.solve_karcher_mean(points, tol=1e-12, **flow).history
    ours = functools.partial(torchriem.karcher_mean, tol=1.01 * history[steps].item(), **flow)
    return [str(steps), peak(ours), peak(functools.partial(workloads.unrolled_flow, steps=steps))]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
    figure, axes = panels(1, 2, "How torchriem's time grows, in float64", sharey=True)
    n, count = config.n, config.count
    sweeps = {
        (f"{count} matrices of growing size", "Matrix size n"): {
            size: (size, count) for size in config.sizes
        },
        (f"More and more matrices of size {n}", "Number of matrices"): {
            number: (n, number) for number in config.counts
        },
    }
    names = ["Eigendecomposition (eigh)", "Karcher mean", "SPDNet training step"]
    for ((title, label), shapes), panel in zip(sweeps.items(), axes, strict=True):
        times = [seconds(*tasks(*shape).values()) for shape in shapes.values()]
        panel.plot(list(shapes), 1e3 * torch.tensor(times), "o-", label=names)
        log_ticks(panel.xaxis, list(shapes)[::2])
        panel.set(title=title, xlabel=label)
    axes[0].set(ylabel="Time for one call (ms)", yscale="log")
    axes[0].yaxis.set_major_formatter("{x:g}")
    experiment.figure(figure)

    rows = []
    for name, task in tasks(n, 4 * count).items():
        times = []
        for threads in config.threads:
            torch.set_num_threads(threads)
            times.append(seconds(task, budget=1.0)[0])
        rows.append(
            [name, *(f"{1e3 * t:.1f} ms" for t in times), f"{peak_mebibytes(task):.0f} MiB"]
        )
    experiment.table(
        ["Work", *(f"{k} thread(s)" for k in config.threads), "Peak memory"], rows, "threads"
    )
    rows = [backward_memory(n, 4 * count, steps) for steps in config.flow_steps]
    experiment.table(["Flow steps", "Implicit backward (MiB)", "Unrolled (MiB)"], rows, "memory")


if __name__ == "__main__":
    main()
