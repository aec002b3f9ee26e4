"""What a training step on the plain torch path asks of a device: decompositions, and waits.

Each read of a value makes the host wait for a GPU, as does each decomposition.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from experiments import workloads
from experiments.harness import Experiment

COLUMNS = ("Matrices decomposed", "Calls of `eigh`", "Reads of a value", "Operations")


class _Operations(TorchDispatchMode):
    """Under a dispatch mode, torchriem takes the plain path."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        if name == "_linalg_eigh":
            self.counts.update({COLUMNS[0]: args[0].shape[:-2].numel(), COLUMNS[1]: 1})
        is_masked = name in ("index", "index_put_") and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        is_read = is_masked or name in ("_local_scalar_dense", "nonzero", "_linalg_check_errors")
        self.counts.update({COLUMNS[2]: is_read, COLUMNS[3]: not op.is_view})
        return op(*args, **(kwargs or {}))


class _Copies(TorchFunctionMode):
    """On the CPU, these reads reach no operation."""

    def __init__(self, counts: Counter[str]) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, call: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.counts[COLUMNS[2]] += call.__name__ in ("tolist", "numpy")
        return call(*args, **(kwargs or {}))


def count(step: Callable[[], object]) -> Counter[str]:
    """Of a step in the midst of training."""
    for _ in range(4):
        step()
    counts = Counter[str]()
    with _Copies(counts), _Operations(counts):
        step()
    return counts


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    dims, batch, rows = experiment.config.dims, experiment.config.batch, []
    for name, norm in experiment.config.batch_norms.items():
        for dtype in (torch.float32, torch.float64) if norm == {} else (torch.float32,):
            case = workloads.step_case(dims, batch, dtype, norm)
            ours, theirs = count(case.ours), count(case.peer)
            cells = (f"{ours[column]} / {theirs[column]}" for column in COLUMNS)
            rows.append([f"{name}, {str(dtype)[6:]}", *cells])
    experiment.table(["Batch norm", *COLUMNS], rows)


if __name__ == "__main__":
    main()
