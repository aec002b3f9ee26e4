"""Eigendecomposition and functions of symmetric or Hermitian matrices."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchriem._runtime import (
    beneath_vmap,
    is_differentiated,
    is_recording,
    is_transformed,
    never_compiled,
    on_values,
    refuse_onnx,
    uses_products,
    without_autocast,
)
from torchriem.linalg import _operators, _spectral
from torchriem.linalg._autograd import Derivative, Eigh, MatrixFunction
from torchriem.linalg._by_products import function_by_products
from torchriem.linalg._checks import square_matrices
from torchriem.linalg._eigenpairs import loewner
from torchriem.linalg._fixed_point import newton_point
from torchriem.linalg._matrices import sym
from torchriem.linalg._scalar_functions import (
    Exp,
    InverseRoot,
    Log,
    LogOfBase,
    Power,
    Root,
    ScalarFunction,
)


class Eigenpairs(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


# The operators have no torch.func rules for derivatives, so a compiled transform steps outside.
@never_compiled
def _transformed_eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    return Eigh.apply(x)


@never_compiled
def _transformed_function(x: Tensor, function: ScalarFunction) -> Tensor:
    result = beneath_vmap(lambda samples: apply_function(samples, function), x)
    return MatrixFunction.apply(x, function)[0] if result is None else result


def eigh(x: Tensor) -> Eigenpairs:
    """Ascending eigenvalues (..., n) and eigenvectors in columns (..., n, n).

    As torch.linalg.eigh, it reads the lower triangle. A matrix that is not finite raises.

    With the eigenvalues in a diagonal L and the eigenvectors in U, X = U L U^H.

    Example:
        >>> import torch
        >>> from torchriem.linalg import eigh
        >>> values, vectors = eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))
        >>> values.round(decimals=3)
        tensor([1., 3.])
        >>> (vectors @ values.diag() @ vectors.T).round(decimals=3)
        tensor([[2., 1.],
                [1., 2.]])
    """
    x = square_matrices(x, "eigh")
    if is_transformed():
        return Eigenpairs(*_transformed_eigh(x))
    if is_recording():
        refuse_onnx("eigh")
        return Eigenpairs(*_operators.eigh(x))
    if x.requires_grad:
        return Eigenpairs(*Eigh.apply(x))
    values, rows = _spectral.checked_eigenpairs(x, "eigh", as_torch=True)
    return Eigenpairs(values, rows.mH)


def apply_function(x: Tensor, function: ScalarFunction) -> Tensor:
    """U f(L) U^H for the symmetric part U L U^H of x."""
    x = square_matrices(x, function.name)
    if uses_products():
        return function_by_products(x, function)
    if is_transformed():
        return _transformed_function(x, function)
    if is_recording():
        return _operators.matrix_function(x, function.name, list(function.parameters))[0]
    if is_differentiated(x):
        return MatrixFunction.apply(x, function)[0]
    return _spectral.evaluate(x.detach(), function)[0]


def apply_derivative(x: Tensor, direction: Tensor, function: ScalarFunction) -> Tensor:
    """Df(x)[direction], differentiable once more in x."""
    refuse_onnx(f"the derivative of {function.name}")
    _, values, rows = MatrixFunction.apply(x, function)
    shape = torch.broadcast_shapes(x.shape, direction.shape)
    x, direction, rows = (tensor.expand(shape) for tensor in (x, direction, rows))
    return Derivative.apply(x, direction, values.expand(shape[:-1]), rows, function)


def logm(x: Tensor) -> Tensor:
    """The logarithm of positive definite matrices (..., n, n).

    For X = U L U^H it is U log(L) U^H (Higham, "Functions of Matrices", 2008).

    Example:
        >>> import torch
        >>> from torchriem.linalg import logm
        >>> logm(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))  # log(3) / 2
        tensor([[0.5493, 0.5493],
                [0.5493, 0.5493]])
        >>> x = (2 * torch.eye(2)).requires_grad_()  # equal eigenvalues have a gradient too
        >>> torch.autograd.grad(logm(x).trace(), x)[0].diagonal()
        tensor([0.5000, 0.5000])
    """
    return apply_function(x, Log())


def expm(x: Tensor) -> Tensor:
    """The exponential of symmetric matrices (..., n, n).

    For X = U L U^H it is U exp(L) U^H (Higham, "Functions of Matrices", 2008).

    Example:
        >>> import torch
        >>> from torchriem.linalg import expm
        >>> expm(torch.tensor([[0.0, 1.0], [1.0, 0.0]]))  # cosh 1 and sinh 1
        tensor([[1.5431, 1.1752],
                [1.1752, 1.5431]])
    """
    return apply_function(x, Exp())


def sqrtm(x: Tensor) -> Tensor:
    """The square root of positive semidefinite matrices (..., n, n).

    For X = U L U^H it is U L^1/2 U^H, the only root that is itself positive semidefinite.
    At a singular X the gradient is that among matrices of X's rank, which is finite.

    Example:
        >>> import torch
        >>> from torchriem.linalg import sqrtm
        >>> sqrtm(torch.tensor([[5.0, 4.0], [4.0, 5.0]])).round(decimals=3)
        tensor([[2., 1.],
                [1., 2.]])
    """
    return apply_function(x, Root(0.5))


def invsqrtm(x: Tensor) -> Tensor:
    """The inverse square root of positive definite matrices (..., n, n).

    For X = U L U^H it is U L^-1/2 U^H, which whitens X.

    Example:
        >>> import torch
        >>> from torchriem.linalg import invsqrtm
        >>> x = torch.tensor([[5.0, 4.0], [4.0, 5.0]])
        >>> torch.allclose(invsqrtm(x) @ x @ invsqrtm(x), torch.eye(2), atol=1e-5)
        True
    """
    return apply_function(x, InverseRoot(-0.5))


@without_autocast
def powm(x: Tensor, p: float | Tensor) -> Tensor:
    """X^p for matrices (..., n, n).

    A tensor p may be learnable and broadcasts against the batch axes. X must be positive
    definite; a number p > 0 allows singular X, and a whole number p >= 0 any symmetric X.
    At a singular X, the gradient of a power below 1 is that among matrices of X's rank.

    For X = U L U^H it is U L^p U^H.

    Example:
        >>> import torch
        >>> from torchriem.linalg import powm
        >>> powm(torch.tensor([[5.0, 4.0], [4.0, 5.0]]), 1.5).round(decimals=3)
        tensor([[14., 13.],
                [13., 14.]])
    """
    if isinstance(p, Tensor):
        log = apply_function(x, LogOfBase())
        return expm(p.to(log.real.dtype)[..., None, None] * log)
    if not math.isfinite(p):
        raise ValueError(f"powm needs a finite exponent, not {p}")
    if p >= 0 and p == int(p):
        return sym(torch.linalg.matrix_power(sym(square_matrices(x, "powm")), int(p)))
    return apply_function(x, Power(float(p)))


def solve_lyapunov(x: Tensor, v: Tensor) -> Tensor:
    """The S with S X + X S = V, for positive definite X and symmetric V; smooth at X's ties."""
    refuse_onnx("Lyapunov's equation")
    values, rows = on_values(lambda x: _spectral.evaluate(x, Log())[1:], x)
    factors = (values.unsqueeze(-1) + values.unsqueeze(-2)).reciprocal()
    if not is_differentiated(x):
        return loewner(v, rows, factors)

    def step(s: Tensor, x: Tensor, v: Tensor) -> Tensor:
        return s + loewner(v - 2 * sym(s @ sym(x)), rows, factors)

    return newton_point(step, loewner(v.detach(), rows, factors), x, v)
