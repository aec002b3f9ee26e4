"""Time and memory at ten times the samples and the clients, and the cost of a private step."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import torch
from torch import Tensor

import torchriem
from experiments.harness import Experiment, peak_mebibytes, random_spd, seconds
from torchriem.training import train


def loss(model: torch.nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return torch.nn.functional.cross_entropy(model(x), y)


def examples(count: int, n: int) -> tuple[Tensor, Tensor]:
    return random_spd(count, n, spread=1.0, dtype=torch.float32), torch.randint(4, (count,))


def measure(task: Callable[[], object]) -> tuple[float, float]:
    start = time.perf_counter()
    memory = peak_mebibytes(task)
    return time.perf_counter() - start, memory


def training_run(count: int, n: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, (x, y) = Path(name), examples(min(count, 2**22 // n**2), n)
        np.save(folder / "X.npy", np.resize(x.numpy(), (count, n, n)))
        np.save(folder / "y.npy", np.resize(y.numpy(), count))
        config = {"data": str(folder / "X.npy"), "training": {"epochs": 2}}
        return measure(lambda: train(config, folder / "run", progress=False))


def federation(count: int, n: int) -> tuple[float, float]:
    clients, model = [examples(20, n) for _ in range(count)], torchriem.nn.SPDNet((n, n // 2), 4)
    options = {"algorithm": "fedavg", "rounds": 3, "local_steps": 2, "lr": 0.05}
    return measure(lambda: torchriem.federated.simulate(model, clients, loss, **options))


def step_times(dims: list[int], batch: int) -> list[float]:
    """Both steps draw their batch, and take a Riemannian SGD step."""
    (x, y), model = examples(10 * batch, dims[0]), torchriem.nn.SPDNet(dims, 4)
    private = torchriem.privacy.DPRSGD(
        model, loss, (x, y), lr=0.01, sample_rate=0.1, noise_multiplier=1
    )
    optimizer = torchriem.optim.RiemannianSGD(model.parameters(), 0.01)

    def plain() -> None:
        indices = torch.randint(len(x), (batch,))
        optimizer.zero_grad()
        loss(model, x[indices], y[indices]).backward()
        optimizer.step()

    return seconds(plain, private.step, budget=2.0, rounds=8)


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config = experiment.config
    for part, task, counts in (
        ("samples", training_run, config.samples),
        ("clients", federation, config.clients),
    ):
        task(100, config.n)  # imports and first calls are not growth
        results = [task(count, config.n) for count in counts]
        rows = [
            [count, f"{t:.1f} s", f"{memory:.0f} MiB"]
            for count, (t, memory) in zip(counts, results, strict=True)
        ]
        experiment.table([part.capitalize(), "Time", "Peak memory"], rows, part)

    count, n = config.large
    (taken, memory), size = training_run(count, n), 4 * count * n * n / 2**20
    row = [f"{count} of {n} x {n}", f"{size:.0f} MiB", f"{taken:.0f} s", f"{memory:.0f} MiB"]
    experiment.table(["Samples", "File", "Time", "Peak memory"], [row], "large")

    rows, ratios = [], []
    for dims, batch in config.networks:
        plain, private = step_times(dims, batch)
        ratios.append(private / plain)
        name = f"{'-'.join(map(str, dims))} at {batch}"
        rows.append(
            [name, f"{1e3 * plain:.1f} ms", f"{1e3 * private:.1f} ms", f"{ratios[-1]:.1f}x"]
        )
    rows.append(["Geometric mean", "", "", f"{geometric_mean(ratios):.1f}x"])
    experiment.table(["Network and batch", "Plain step", "Private step", "Ratio"], rows, "private")


if __name__ == "__main__":
    main()
