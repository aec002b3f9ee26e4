"""The work that the benchmarks time, ours beside the peer's, on the same inputs."""

import importlib
import itertools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchriem
from experiments.harness import random_spd
from torchriem.linalg import _kernel
from torchriem.manifolds import SPD

TOLERANCE = 1e-8
CLASSES = 4


@dataclass
class Case:
    label: str
    n: int
    ours: Callable[[], object]
    peer: Callable[[], object]
    dtype: torch.dtype = torch.float64
    # What no implementation can avoid: batches (count, n) to decompose, and flops in products.
    decompositions: Sequence[tuple[int, int]] = ()
    flops: float = 0.0
    # Compiles the same work in JAX, and returns the task.
    in_jax: Callable[[], Callable[[], object]] | None = None
    rounds: int = 3


def use_backend(name: str) -> None:
    if _kernel.backend() != name:
        os.environ["TORCHRIEM_BACKEND"] = name
        _kernel._selection.cache_clear()


def _jax_peer() -> Any:
    return importlib.import_module("experiments.jax_peer")


def eigh_case(n: int, batch: int, dtype: torch.dtype) -> Case:
    x = random_spd(batch, n, spread=1.0, dtype=dtype)
    ours, peer = (lambda: torchriem.linalg.eigh(x)), (lambda: torch.linalg.eigh(x))
    # 9 n^3 is the usual flop count of the symmetric QR algorithm with eigenvectors.
    return Case(
        f"{batch} of {n}",
        n,
        ours,
        peer,
        dtype.to_real(),
        flops=9.0 * dtype.itemsize / dtype.to_real().itemsize * batch * n**3,
        in_jax=lambda: _jax_peer().eigh(x),
    )


def residual(mean: Tensor, points: Tensor) -> float:
    return SPD().norm(mean, SPD().logmap(mean, points).mean(0)).item()


def mean_case(n: int, size: int, spread: float, dtype: torch.dtype = torch.float64) -> Case:
    from pyriemann.geometry.mean import mean_riemann

    points = random_spd(size, n, spread=spread, dtype=dtype)
    case = Case(
        f"{size} of {n}, spread {spread}",
        n,
        lambda: torchriem.karcher_mean(points, tol=TOLERANCE),
        lambda: torch.from_numpy(mean_riemann(points.numpy(), tol=TOLERANCE, maxiter=200)),
    )
    assert residual(case.ours(), points) < 1.01 * TOLERANCE

    def in_jax() -> Callable[[], object]:
        task = _jax_peer().mean(points, TOLERANCE)
        assert residual(torch.tensor(np.asarray(task())), points) < 1.01 * TOLERANCE
        return task

    case.in_jax = in_jax
    case.decompositions, case.flops = [(size, n)] * 2, 2 * 4.0 * size * n**3  # a step and its check
    return case


def cdist_case(n: int, size: int, dtype: torch.dtype) -> Case:
    from pyriemann.geometry.distance import pairwise_distance

    x = random_spd(size, n, spread=0.6, dtype=dtype)
    pairs = size * (size - 1) // 2
    case = Case(f"{size} of {n}", n, lambda: SPD().cdist(x), lambda: pairwise_distance(x.numpy()))
    assert torch.allclose(case.ours().double(), torch.from_numpy(case.peer()).double(), atol=1e-3)
    # Eigenvalues alone take 4/3 n^3 flops, and a pair's triangular products 2/3 n^3.
    case.dtype, case.flops = dtype, 2.0 * pairs * n**3
    return case


def _function(x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(x)
    return (vectors * function(values).unsqueeze(-2)) @ vectors.mT


def unrolled_flow(points: Tensor, steps: int | None = None) -> Tensor:
    """Unit-step Karcher flow in plain torch, to the tolerance or for a number of steps."""
    mean = points.mean(0)
    for _ in range(steps or 200):
        whitener = _function(mean, torch.rsqrt)
        step = _function(whitener @ points @ whitener, torch.log).mean(0)
        if steps is None and step.norm() < TOLERANCE:
            break
        root = mean @ whitener
        mean = root @ torch.linalg.matrix_exp(step) @ root.mT
    return mean


def mean_backward_case(n: int, size: int, spread: float) -> Case:
    points, direction = random_spd(size, n, spread=spread).requires_grad_(), random_spd(n, spread=1)
    case = Case(
        f"{size} of {n}, spread {spread}",
        n,
        lambda: torch.autograd.grad(
            torchriem.karcher_mean(points, tol=TOLERANCE), points, direction
        )[0],
        lambda: torch.autograd.grad(unrolled_flow(points), points, direction)[0],
    )
    ours, theirs = case.ours(), case.peer()
    assert (ours - (theirs + theirs.mT) / 2).norm() < 1e-5 * ours.norm()
    case.decompositions, case.flops = [(size, n)] * 2, (2 * 4.0 + 8) * size * n**3
    return case


def peer_network(dims: Sequence[int], classes: int, batch_norm: bool, dtype: torch.dtype) -> Any:
    from spd_learn import modules

    layers: list[torch.nn.Module] = []
    for size, next_size in itertools.pairwise(dims):
        layers.append(modules.BiMap(size, next_size, dtype=dtype))
        if batch_norm:
            layers.append(modules.SPDBatchNormMean(next_size, dtype=dtype))
        layers.append(modules.ReEig(1e-4))
    head = torch.nn.Linear(dims[-1] * (dims[-1] + 1) // 2, classes, dtype=dtype)
    return torch.nn.Sequential(*layers, modules.LogEig(upper=True), head)


def stepper(model: torch.nn.Module, optimizer: Any, x: Tensor, y: Tensor) -> Callable[[], None]:
    def step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()

    return step


def step_case(
    dims: Sequence[int],
    batch: int,
    dtype: torch.dtype,
    batch_norm: dict[str, Any] | None = None,
    clamping: bool = False,
) -> Case:
    """Forward, loss, backward and Adam. With `clamping`, every ReEig has work to do."""
    x, y = random_spd(batch, dims[0], spread=1.0, dtype=dtype), torch.randint(CLASSES, (batch,))
    if clamping:
        factor = torch.randn(batch, dims[0], dims[-1] // 2, dtype=dtype)
        x = factor @ factor.mT / dims[0]
    normalised = batch_norm is not None
    ours = torchriem.nn.SPDNet(
        dims, CLASSES, batch_norm=normalised, relative=False, dtype=dtype, **(batch_norm or {})
    )
    peer = peer_network(dims, CLASSES, normalised, dtype)
    each_block = clamping + (0 if batch_norm is None else batch_norm.get("steps", 2))
    decompositions = [(batch, n) for n in dims[1:]] * each_block + [(batch, dims[-1])] * (
        not clamping
    )
    products = sum(2.0 * n * m * (n + 2 * m) for n, m in itertools.pairwise(dims))
    return Case(
        f"{'-'.join(map(str, dims))} at {batch}",
        dims[0],
        stepper(ours, torchriem.optim.RiemannianAdam(ours.parameters(), 1e-3), x, y),
        stepper(peer, torch.optim.Adam(peer.parameters(), 1e-3), x, y),
        dtype,
        decompositions,
        batch * (products + 8.0 * dims[-1] ** 3),
    )


def tsmnet_case(batch: int, channels: int, length: int) -> Case:
    import spd_learn

    x, y = torch.randn(batch, channels, length), torch.randint(CLASSES, (batch,))
    ours = torchriem.models.TSMNet(channels, CLASSES)
    peer = spd_learn.TSMNet(n_chans=channels, n_outputs=CLASSES)
    return Case(
        f"{batch} x {channels} x {length}",
        channels,
        stepper(ours, torchriem.optim.RiemannianAdam(ours.parameters(), 1e-3), x, y),
        stepper(peer, torch.optim.Adam(peer.parameters(), 1e-3), x, y),
        torch.float32,
        [(batch, 20)] * 3,
        2.0 * ours.temporal.taps * batch * channels**2 * length,
    )


def tsmnet_fit_case(trials: int, channels: int, length: int, epochs: int, batch: int) -> Case:
    """From NumPy arrays to a fitted model: ours with its checks and preprocessing, theirs bare."""
    import spd_learn

    x, y = torch.randn(trials, channels, length), torch.arange(trials) % CLASSES
    x[torch.arange(trials), y] *= 1.2

    def ours() -> None:
        model = torchriem.SPDClassifier("tsmnet", epochs=epochs, batch_size=batch, random_state=0)
        model.fit(x.numpy(), y.numpy())

    def peer() -> None:
        model = spd_learn.TSMNet(n_chans=channels, n_outputs=CLASSES)
        optimizer = torch.optim.Adam(model.parameters(), 1e-3)
        for _ in range(epochs):
            for rows in torch.randperm(trials).tensor_split(math.ceil(trials / batch)):
                stepper(model, optimizer, x[rows], y[rows])()

    label = f"{trials} x {channels} x {length}, {epochs} epochs"
    return Case(label, channels, ours, peer, torch.float32, [(epochs * trials, 20)] * 3, rounds=1)
