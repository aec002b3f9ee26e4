"""Every fused operation against its plain twin, on ragged batches and odd strides."""

import pytest
import torch

from tests.helpers import assert_near, eps, random_spd
from torchriem.linalg import _primitives, _spectral, _twins
from torchriem.linalg._congruence import congruence
from torchriem.linalg._scalar_functions import Exp, Log, Power

SHAPES = [(1, 1, 1), (1, 5, 2), (7, 3, 3), (3, 11, 7), (1, 37, 16), (2, 9, 19), (1, 17, 33)]
each_shape = pytest.mark.parametrize(("problems", "size", "n"), SHAPES)


def strided(x):
    """The same values with no contiguous axis."""
    return torch.stack([x, x, x], -1)[..., 1]


@each_shape
def test_mean_operations(backend, dtype, threads, problems, size, n):
    points = random_spd(problems, size, n, dtype=dtype)
    whitener = random_spd(problems, n, dtype=dtype)
    whitener = whitener @ random_spd(problems, n, dtype=dtype, spread=0.1)
    weights = torch.rand(problems, size, dtype=dtype)
    direction = random_spd(problems, n, dtype=dtype)
    total, values, rows = _primitives.whitened_log_sum(*map(strided, (points, whitener, weights)))
    wide = [tensor.double() for tensor in (points, whitener, weights)]
    tolerance = 30 * eps(dtype) * (values.amax(-1) / values.amin(-1)).max()
    assert_near(total, _twins.whitened_log_sum(*wide)[0], tolerance)
    factors = weights[..., None, None] * _twins.hessian_factors(values)
    product = _primitives.hessian_operator(values, rows, weights)(strided(direction))
    assert_near(product, _twins.hessian_sum(direction, rows.contiguous(), factors), 50 * eps(dtype))


@each_shape
def test_spectral_operations(backend, dtype, threads, problems, size, n):
    x = random_spd(problems, size, n, dtype=dtype)
    values, rows, succeeded = _primitives.eigenpairs(strided(x))
    tolerance = 100 * eps(dtype)
    assert succeeded
    assert_near(_primitives.compose(strided(values), strided(rows)), x, tolerance)
    for function in (Log(), Power(0.5), Power(-0.5), Exp()):
        result = _spectral.evaluate(strided(x), function)[0]
        assert_near(result, _twins.compose(function(values), rows), 5 * tolerance)
        for direction in (torch.randn_like(x), torch.randn_like(x[:, :1])):
            result = _primitives.derivative(strided(direction), values, rows, function)
            assert_near(
                result, _twins.loewner(direction, rows, function.loewner_matrix(values)), tolerance
            )


@each_shape
@pytest.mark.parametrize("m", [1, 3, 8, 13, 35])
def test_congruence(backend, dtype, threads, problems, size, n, m):
    x = random_spd(problems, size, n, dtype=dtype).requires_grad_()
    w, gradient = torch.randn(n, m, dtype=dtype), torch.randn(problems, size, m, m, dtype=dtype)
    w.requires_grad_()
    results = [congruence(strided(x), strided(w)), w.mT @ x @ w]
    assert_near(*results, 50 * eps(dtype))
    for pair in zip(*(torch.autograd.grad(y, (x, w), gradient) for y in results), strict=True):
        assert_near(*pair, 200 * eps(dtype))
    each = torch.randn(problems, n, m, dtype=dtype)
    expected = each[:, None].mT @ x @ each[:, None]
    assert_near(_primitives.congruence(x.detach(), each), expected, 50 * eps(dtype))


@each_shape
def test_screen_agrees_with_eigenvalues(backend, dtype, threads, problems, size, n):
    x = random_spd(problems, size, n, dtype=dtype)
    smallest = torch.linalg.eigvalsh(x)[..., 0]
    floor = 1.01 * smallest.median().item()
    assert torch.equal(_primitives.screen(strided(x), floor, 0.0), smallest < floor)
    assert _primitives.screen(x, 0.99 * smallest.min().item(), 0.0) is None


@pytest.mark.parametrize("poison", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (5, 2), (2, 5)])
def test_a_bad_lane_leaves_its_neighbours_alone(backend, dtype, threads, poison, place):
    clean = random_spd(21, 7, dtype=dtype)
    x = clean.clone()
    x[9][place] = poison
    others = torch.arange(21) != 9
    values, rows, succeeded = _primitives.eigenpairs(x)
    assert not succeeded and not values[9].isfinite().all()
    assert torch.equal(rows[others], _primitives.eigenpairs(clean)[1][others])
    for function in (Log(), Power(0.5)):
        assert _primitives.fused_function(x, function) is None
        assert _primitives.derivative(clean, values, rows, function)[others].isfinite().all()
    sums = _primitives.whitened_log_sum(x.view(7, 3, 7, 7), clean[:7], clean[:7, 0, :3].abs())[0]
    assert sums.isfinite().all(-1).all(-1).tolist() == [k != 3 for k in range(7)]
    assert _primitives.congruence(x, clean[0])[others].isfinite().all()
    assert torch.equal(_primitives.screen(x, 0.0, 0.0), ~others)
