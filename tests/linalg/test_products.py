"""The matrix functions as products, against the functions of known spectra."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import F64, assert_near, random_spd, rotations, with_spectrum
from torchriem._runtime import matrix_products
from torchriem.linalg import expm, invsqrtm, logm, powm, sqrtm
from torchriem.linalg.internal import Sigmoid, apply_function, floored

FUNCTIONS = {
    "logm": (logm, torch.log),
    "sqrtm": (sqrtm, torch.sqrt),
    "invsqrtm": (invsqrtm, torch.rsqrt),
    "a power": (lambda x: powm(x, 0.3), lambda v: v**0.3),
    "a negative power": (lambda x: powm(x, -1.0), torch.reciprocal),
    "expm": (lambda x: expm(-9 * x), lambda v: (-9 * v).exp()),
    "ReEig": (lambda x: floored(x, 0.02, False, False), lambda v: v.clamp_min(0.02)),
    "LogEig": (
        lambda x: floored(x, 0.1, True, True),
        lambda v: v.maximum(0.1 * v.mean(-1, True)).log(),
    ),
    "sigmoid": (
        lambda x: apply_function(x, Sigmoid(60.0, 0.4)),
        lambda v: (60 * (v - 0.4)).sigmoid(),
    ),
}
KINDS = [(F64, 1e-8), (torch.float32, 2e-4), (torch.complex128, 1e-8)]


def by_products(function, x):
    with matrix_products() as reports:
        result = function(x)
    assert reports
    return result, torch.stack(reports).all(0)


def allowed(name, dtype, tolerance):
    """The sigmoid keeps half of the digits."""
    return 3 * torch.finfo(dtype).eps ** 0.5 if name == "sigmoid" else tolerance


def composed(axes, values):
    return (axes * values.unsqueeze(-2)) @ axes.mH


@pytest.mark.parametrize(("dtype", "tolerance"), KINDS)
@pytest.mark.parametrize("n", [1, 2, 9])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values(name, n, dtype, tolerance):
    function, scalar = FUNCTIONS[name]
    axes = rotations(2, 3, n, dtype=torch.promote_types(dtype, F64))
    values = torch.logspace(-2, 0, n, dtype=F64).expand(2, 3, n)
    result, is_exact = by_products(function, composed(axes, values).to(dtype))
    assert is_exact.shape == (2, 3) and is_exact.all() and result.dtype == dtype
    assert_near(result, composed(axes, scalar(values)), allowed(name, dtype, tolerance))


@pytest.mark.parametrize("unit", [1e-26, 1.0, 1e30])
def test_the_logarithm_is_scipys_in_any_units(unit, dtype):
    x = random_spd(6, spread=1.5)
    expected = scipy.linalg.logm(x.numpy()) + np.log(unit) * np.eye(6)
    assert_near(
        by_products(logm, (unit * x).to(dtype))[0], expected, 1e-9 if dtype == F64 else 2e-5
    )


@pytest.mark.parametrize("name", ["logm", "invsqrtm"])
def test_a_result_is_right_or_reported(name):
    function, scalar = FUNCTIONS[name]
    smallest, axes = torch.logspace(-1, -15, 141, dtype=F64), rotations(141, 5)
    values = smallest[:, None] ** torch.linspace(0, 1, 5)
    result, is_exact = by_products(function, composed(axes, values))
    assert is_exact[smallest > 3e-12].all() and not is_exact[smallest < 1e-13].any()
    assert result[~is_exact].isnan().all()
    for found, expected in zip(
        result[is_exact], composed(axes, scalar(values))[is_exact], strict=True
    ):
        assert_near(found, expected, 3e-4)  # as near as the rounding of the input allows


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_bad_matrix_is_reported_alone(name, dtype):
    x = random_spd(4, 3, dtype=dtype, spread=0.3)
    x[1, 0, 0], x[2, 1, 1] = torch.nan, torch.inf
    x[3] = with_spectrum([-0.1, 0.5, 1])
    takes_any = name in ("expm", "ReEig", "LogEig", "sigmoid")
    result, is_exact = by_products(FUNCTIONS[name][0], x)
    assert is_exact.tolist() == [True, False, False, takes_any]
    assert_near(result[0], FUNCTIONS[name][0](x[0]), allowed(name, dtype, 1e-4))


def test_a_root_keeps_the_null_space(dtype):
    axes, values = rotations(20, 6), torch.tensor([0, 0, 0, 0.25, 1, 4], dtype=F64)
    result, is_exact = by_products(sqrtm, composed(axes, values).to(dtype))
    assert is_exact.all()
    assert_near(result, composed(axes, values.sqrt()), 1e-8 if dtype == F64 else 1e-4)


def test_eigenvalues_on_the_floor_are_in_range():
    x = with_spectrum([1e-4, 1e-4 + 1e-15, 1e-4 - 1e-13, 1e-4 + 1e-10, 5.0])
    with matrix_products() as reports:
        result = floored(x, 1e-4, False, False)
    assert all(reports) and (result - x).abs().max() < 1e-9


def test_an_exponent_out_of_range_is_reported():
    x = torch.tensor([[-200.0, 200.0], [-300.0, 300.0]], dtype=F64).diag_embed()
    result, is_exact = by_products(expm, x)
    assert is_exact.tolist() == [True, False]
    assert_near(result[0, 1, 1], np.exp(200), 1e-10)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradients_are_those_of_the_decomposition(name, dtype):
    if (name, dtype) == ("sigmoid", torch.float32):
        pytest.skip("half of float32's digits leave its gradient one")
    function, weights = FUNCTIONS[name][0], torch.randn(4, 4, dtype=F64)
    x = with_spectrum([0.005, 0.3, 0.3, 1.0]).requires_grad_()
    (expected,) = torch.autograd.grad((function(x) * weights).sum(), x)
    (found,) = torch.autograd.grad((by_products(function, x.to(dtype))[0] * weights).sum(), x)
    assert_near(found, expected, 1e-6 if dtype == F64 else 1e-2)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_value_is_read(name):
    x = torch.empty(5, 3, 3, device="meta")
    assert by_products(FUNCTIONS[name][0], x)[0].shape == x.shape
