"""f(X) = U f(L) U^H and its first two derivatives, as values. Autograd is wired elsewhere."""

import math

import torch
from torch import Tensor

from torchriem._errors import BadSampleError, name_sample
from torchriem._runtime import has_values, without_autocast
from torchriem.linalg._checks import not_definite, require_finite, singular_margin, singular_mask
from torchriem.linalg._eigenpairs import any_eigenpairs, compose, eigenpairs, root_or_log
from torchriem.linalg._matrices import eye_like, sym, variances
from torchriem.linalg._scalar_functions import Clamp, Exp, ScalarFunction
from torchriem.linalg._screen import screen
from torchriem.linalg._units import accurate_eigenpairs, deviations, is_graded, widest_plain_ratio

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
    values, rows, succeeded = eigenpairs(x, as_torch=as_torch)
    if not succeeded:
        _explain_failure(x, values, caller)
    return values, rows


def doubtful_ratio(dtype: torch.dtype) -> float:
    """An eigenvalue this far below the largest one has hardly a correct digit."""
    return 256 * torch.finfo(dtype).eps


def _doubtful(x: Tensor, values: Tensor, function: ScalarFunction) -> Tensor:
    """The matrices whose small eigenvalues need a more careful decomposition."""
    if isinstance(function, Exp):  # its result is graded where its diagonal is spread
        spread = variances(x).amax(-1) - variances(x).amin(-1)
        return spread > math.log(widest_plain_ratio(x.dtype))
    doubtful = is_graded(x)
    if function.domain == "any":
        return doubtful
    small = values.amin(-1) <= doubtful_ratio(x.dtype) * values.amax(-1)
    if function.domain == "semidefinite" and small.any():
        singular = singular_mask(x)  # more digits would only resolve their rounding
        small = small if singular is None else small & ~singular
    return doubtful | small


def _refined(
    x: Tensor, values: Tensor, rows: Tensor, function: ScalarFunction
) -> tuple[Tensor, Tensor] | None:
    """Better eigenpairs, if any are in doubt. A matrix outside the domain raises."""
    doubtful = _doubtful(x, values, function)
    if not doubtful.any():
        return None
    if function.domain == "definite" and (bad := singular_mask(x)) is not None:
        raise not_definite(x, bad, function.name)
    values, rows = values.clone(), rows.resolve_conj().clone()
    values[doubtful], rows[doubtful] = accurate_eigenpairs(x[doubtful])
    return values, rows


def _semidefinite(x: Tensor, values: Tensor, rows: Tensor, caller: str) -> Tensor:
    """The eigenvalues, with zeros in the null space: a root would magnify the rounding there."""
    eps, largest = torch.finfo(values.dtype).eps, values.amax(-1, keepdim=True)
    if (bad := (values < -(eps**0.5) * largest).any(-1)).any():
        raise not_definite(x, bad, caller, may_be_singular=True)
    if (singular := singular_mask(x)) is None:
        return values.clamp_min(0)
    of_entries = singular_margin(x) * (rows.abs() * deviations(x).unsqueeze(-2)).square().sum(-1)
    of_solver = 4 * eps * largest * ~is_graded(x).unsqueeze(-1)
    rounding = of_entries.maximum(of_solver) * singular.unsqueeze(-1)
    return values.masked_fill(values <= rounding, 0)


def _lifted(x: Tensor) -> Tensor:
    """Where rounding has undone a floor, each variance is raised by a few of its own epsilons."""
    margin = 1.5 * singular_margin(x)
    for lift in (2, 8, 32, 128):
        low = screen(x, 0.0, 0.0, margin)
        if low is None:
            break
        x = x + lift * margin * low[..., None, None] * x * eye_like(x)
    return x


def evaluate(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """f of x's symmetric part, and the eigenpairs that its derivatives need."""
    fused = root_or_log(x, function)
    values, rows = fused[1:] if fused else any_eigenpairs(x)
    if not has_values(values) or not values.numel():
        return compose(function(values), rows), values, rows
    low, high = torch.stack(values.aminmax()).tolist()
    if not math.isfinite(high - low):
        _explain_failure(x, values, function.name)
    ratio = widest_plain_ratio(x.dtype)
    is_plain = high - low <= math.log(ratio) if isinstance(function, Exp) else low > high / ratio
    if not is_plain and (refined := _refined(x, values, rows, function)):
        fused, (values, rows) = None, refined
    if function.domain == "semidefinite" and low <= doubtful_ratio(x.dtype) * high:
        fused, values = None, _semidefinite(x, values, rows, function.name)
    if fused:
        return fused
    result = compose(function(values), rows)
    if isinstance(function, Clamp) and 4 * singular_margin(x) * high > max(low, 1):
        result = _lifted(result)
    return result, values, rows


def evaluate_unless_identity(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
    """`evaluate`, but with no decomposition where a clamp changes nothing."""
    if isinstance(function, Clamp) and screen(x, 1.0, 0.0, singular_margin(x)) is None:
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
