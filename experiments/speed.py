"""Speed against torch.linalg, JAX, pyRiemann, an unrolled flow and spd_learn, on each back end."""

import functools
import importlib.util
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from statistics import geometric_mean, median
from typing import Any

import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchriem
from experiments import workloads
from experiments.harness import BASELINE, Experiment, log_ticks, panels, random_spd, seconds
from experiments.workloads import Case, use_backend
from torchriem.linalg._kernel import available_backends

DTYPES = (torch.float32, torch.float64)
LABELS = {"avx512": "AVX-512 kernel", "avx2": "AVX2 kernel", "torch": "No kernel (plain torch)"}


def suites(config: Any) -> dict[tuple[str, str], Iterator[Case]]:
    def steps(shapes: list[Any], **options: Any) -> Iterator[Case]:
        return (
            workloads.step_case(*shape, dtype, **options) for dtype in DTYPES for shape in shapes
        )

    def means(build: Callable[..., Case]) -> Iterator[Case]:
        return (build(*shape, spread) for shape in config.mean_shapes for spread in config.spreads)

    def eighs(shapes: list[Any], dtypes: Sequence[torch.dtype] = DTYPES) -> Iterator[Case]:
        return (workloads.eigh_case(*shape, dtype) for dtype in dtypes for shape in shapes)

    one_step, complex_types = {"steps": 1, "detach_mean": True}, [d.to_complex() for d in DTYPES]
    return {
        ("`eigh`", "torch"): eighs(config.eigh_shapes),
        ("Large `eigh`", "torch"): eighs(config.large_eigh_shapes),
        ("Hermitian `eigh`", "torch"): eighs(config.hermitian_shapes, complex_types),
        ("Karcher mean", "pyRiemann"): means(workloads.mean_case),
        ("Large mean", "pyRiemann"): (
            workloads.mean_case(*shape, 0.6) for shape in config.large_mean_shapes
        ),
        ("Hermitian mean", "pyRiemann"): (
            workloads.mean_case(*shape, 0.6, torch.complex128)
            for shape in config.hermitian_mean_shapes
        ),
        ("Mean, forward and backward", "unrolled flow"): means(workloads.mean_backward_case),
        ("`SPD().cdist`", "pyRiemann"): (
            workloads.cdist_case(*shape, torch.float64) for shape in config.cdist_shapes
        ),
        ("Training step", "spd_learn"): steps(config.networks),
        ("Step at batch 30", "spd_learn"): steps(config.small_batch_networks),
        ("Step where ReEig clamps", "spd_learn"): steps(config.networks, clamping=True),
        ("Step, converged batch norm", "its one step"): steps(config.networks, batch_norm={}),
        ("Step, one detached step", "its one step"): steps(config.networks, batch_norm=one_step),
        ("AFEW-sized step", "spd_learn"): steps(config.afew_network),
        ("TSMNet step", "spd_learn"): (workloads.tsmnet_case(*shape) for shape in config.trials),
        ("TSMNet fit", "spd_learn"): (workloads.tsmnet_fit_case(*shape) for shape in config.fits),
    }


def on(backend: str, task: Callable[[], object]) -> Callable[[], object]:
    def run() -> None:
        use_backend(backend)
        task()

    return run


@functools.cache
def product_rate(dtype: torch.dtype) -> float:
    a = torch.randn(1536, 1536, dtype=dtype)
    return 2 * len(a) ** 3 / seconds(lambda: a @ a)[0]


@functools.cache
def decomposition_time(count: int, n: int, dtype: torch.dtype) -> float:
    x = random_spd(count, n, spread=1.0, dtype=dtype)
    return seconds(on(available_backends()[0], lambda: torchriem.linalg.eigh(x)), budget=0.06)[0]


def floor(case: Case) -> float:
    decompositions = sum(decomposition_time(*batch, case.dtype) for batch in case.decompositions)
    return decompositions + case.flops / product_rate(case.dtype)


def worst_eigh(config: Any) -> list[list[str]]:
    """Small batches are timed in strict alternation, since they differ by microseconds."""
    rows = []
    for n in config.small_batch_sizes:
        results = []
        for batch, dtype in itertools.product(config.small_batches, DTYPES):
            case, pairs = workloads.eigh_case(n, batch, dtype), []
            while len(pairs) < 9 or sum(map(sum, pairs)) < 0.1:
                start, _, middle = time.perf_counter(), case.ours(), time.perf_counter()
                case.peer()
                pairs.append((middle - start, time.perf_counter() - middle))
            ratio, excess = median(b / a for a, b in pairs), median(a - b for a, b in pairs)
            results.append((ratio, batch, excess))
        ratio, batch, excess = min(results)
        rows.append(
            [
                str(n),
                f"{ratio:.2f}x",
                str(batch),
                f"{1e6 * excess:+.0f} µs",
                f"{max(results)[0]:.1f}x",
            ]
        )
    return rows


def timed(case: Case, backends: list[str], budget: float) -> tuple[list[float], list[float]]:
    """Our seconds on each back end, and those of the peer and of any twin in JAX."""
    tasks = [*(on(backend, case.ours) for backend in backends), case.peer]
    tasks += [] if case.in_jax is None else [case.in_jax()]
    times = seconds(*tasks, budget=budget, rounds=case.rounds)
    return times[: len(backends)], times[len(backends) :]


def summarised(ratios: list[list[float]]) -> list[str]:
    first, *others = zip(*ratios, strict=True)
    spread = f" ({min(first):.1f}-{max(first):.1f}x)" * (len(first) > 1)
    return [
        f"**{geometric_mean(first):.1f}x**{spread}",
        *(f"{geometric_mean(c):.1f}x" for c in others),
    ]


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, available = experiment.config, available_backends()
    if importlib.util.find_spec("jax") is None:
        experiment.parser.error('JAX is one of the peers: pip install ".[peers,benchmarks]"')
    torch.set_num_threads(config.threads)
    threadpool_limits(config.threads, "blas")
    print({pool["prefix"]: pool.get("architecture") for pool in threadpool_info()})
    backends = [name for name in available if name in (available[0], "avx2", "torch")]
    figure, axes = panels(8, 2, "How many times faster torchriem is, case by case", 20, sharey=True)
    summary, details, with_jax = [], [], []
    for ((work, peer), cases), panel in zip(suites(config).items(), axes, strict=True):
        sizes, ratios, overheads, over_jax, over_fastest = [], [], [], [], []
        for case in cases:
            ours, theirs = timed(case, backends, config.seconds_a_task)
            sizes.append(case.n)
            ratios.append([theirs[0] / own for own in ours])
            overheads.append(ours[0] / floor(case))
            over_jax += [[time / ours[0]] for time in theirs[1:]]
            over_fastest.append([min(theirs) / ours[0]])
            times = [*(f"{1e3 * value:.2f}" for value in ours + theirs), ""][: len(ours) + 2]
            details.append([work, case.label, str(case.dtype)[6:], *times, f"{overheads[-1]:.1f}"])
        summary.append([work, peer, *summarised(ratios), f"{geometric_mean(overheads):.1f}"])
        print(summary[-1], flush=True)
        if over_jax:
            with_jax.append([work, f"{geometric_mean(one for (one,) in over_jax):.1f}x"])
            with_jax[-1] += summarised(over_fastest)
        for backend, column, marker in zip(
            backends, zip(*ratios, strict=True), "o^x", strict=False
        ):
            panel.plot(sizes, column, marker, label=LABELS.get(backend, backend), alpha=0.8)
        panel.axhline(1, label="As fast as the peer", **BASELINE)
        against = peer.replace("its one step", "spd_learn's one-step batch norm")
        panel.set(title=f"{work}\nagainst {against}".replace("`", ""), xlabel="Input matrix size n")
        log_ticks(panel.yaxis, [0.3, 1, 3, 10, 30])
        panel.set(xlim=(0, 1.08 * max(sizes)), ylim=(0.15, 80))
    figure.supylabel("Speed-up: the peer's time / torchriem's time")
    header = ["Work", "Case", "Precision", *backends, "Peer (ms)", "JAX (ms)", "Time / floor"]
    experiment.table(header, details, "cases")
    experiment.table(["Work", "Against JAX", "Against each case's fastest peer"], with_jax, "jax")
    experiment.table(["Work", "Against", *backends, "Time / floor"], summary)
    experiment.figure(figure, legend_columns=4)
    use_backend(available[0])
    experiment.table(
        ["n", "Worst ratio", "At batch", "Extra time", "Best ratio"], worst_eigh(config), "small"
    )
    rates = [[str(dtype)[6:], f"{product_rate(dtype) / 1e9:.0f}"] for dtype in DTYPES]
    experiment.table(["Precision", "Matrix-product rate (GFLOP/s)"], rates, "rate")


if __name__ == "__main__":
    main()
