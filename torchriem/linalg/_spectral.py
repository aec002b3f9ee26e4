"""f(X) = U f(L) U^H and its first two derivatives, as values. Autograd is wired elsewhere."""

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, first_index, name_sample
from torchriem._runtime import has_values, without_autocast
from torchriem.linalg import _primitives
from torchriem.linalg._checks import not_definite, require_finite
from torchriem.linalg._scalar_functions import Clamp, ScalarFunction
from torchriem.linalg._twins import eye_like, sym

# Second derivatives hold about this many divided differences at a time.
_CHUNK_ENTRIES = 1 << 21


def _explain_failure(x: Tensor, values: Tensor, caller: str) -> None:
    require_finite(x, caller)
    failed = ~values.isfinite().all(-1)
    if failed.any():
        raise BadSampleError(
            f"{caller}: the eigenvalues of {name_sample(failed)} overflowed or did not converge; "
            "rescale it or use float64"
        )


def checked_eigenpairs(x: Tensor, caller: str, *, as_torch: bool = False) -> tuple[Tensor, Tensor]:
    values, rows, succeeded = _primitives.eigenpairs(x, as_torch=as_torch)
    if not succeeded:
        _explain_failure(x, values, caller)
    return values, rows


def _restrict(values: Tensor, function: ScalarFunction) -> Tensor:
    """Eigenvalues in the function's domain; rounding below zero is forgiven where zero is in it."""
    if function.domain == "any" or not has_values(values) or not values.numel():
        return values
    if values.min().item() > 0:
        return values
    if function.domain == "definite":
        bad = values.amin(-1) <= 0
    else:
        bad = values.amin(-1) < -(torch.finfo(values.dtype).eps ** 0.5) * values.amax(-1)
    if bad.any():
        raise not_definite(bad, values[first_index(bad)], function.name)
    return values.clamp_min(0)


def evaluate(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """f of x's symmetric part, and the eigenpairs that its derivatives need."""
    if fused := _primitives.fused_function(x, function):
        return fused
    values, rows = checked_eigenpairs(x, function.name)
    values = _restrict(values, function)
    return _primitives.compose(function(values), rows), values, rows


def evaluate_unless_identity(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """`evaluate`, but with no decomposition where a clamp changes nothing."""
    if isinstance(function, Clamp) and _primitives.screen(x, 1.0, 0.0) is None:
        # Any eigenpairs above the floor give the identity as the derivative.
        return sym(x), x.real.new_full(x.shape[:-1], 2.0), eye_like(x).expand_as(x)
    return evaluate(x, function)


@without_autocast
def second_derivative(
    first: Tensor, second: Tensor, values: Tensor, rows: Tensor, function: ScalarFunction
) -> Tensor:
    """D^2 f(X)[first, second], by the Daleckii-Krein formula."""
    left, right = (rows @ sym(direction) @ rows.mH for direction in (first, second))
    n = values.shape[-1]
    chunk = max(1, _CHUNK_ENTRIES // max(1, rows.numel()))
    total = torch.zeros_like(rows)
    for start in range(0, n, chunk):
        size = min(chunk, n - start)
        differences = function.second_difference(
            values[..., :, None, None],
            values.narrow(-1, start, size)[..., None, :, None],
            values[..., None, None, :],
        )
        paths = left.narrow(-1, start, size).unsqueeze(-1) * right.narrow(
            -2, start, size
        ).unsqueeze(-3)
        total = total + (differences * paths).sum(-2)
    return 2 * sym(rows.mH @ total @ rows)
