"""Every fused operation against its plain twin, on ragged batches and odd strides."""

import pytest
import torch

from tests.helpers import assert_near, eps, random_spd
from torchriem.linalg import _primitives, _twins
from torchriem.linalg._congruence import congruence

SHAPES = [(1, 1, 1), (1, 5, 2), (7, 3, 3), (3, 11, 7), (1, 37, 16), (2, 9, 19), (1, 17, 33)]
each_shape = pytest.mark.parametrize(("problems", "size", "n"), SHAPES)


def strided(x):
    """The same values with no contiguous axis."""
    return torch.stack([x, x, x], -1)[..., 1]


@each_shape
def test_mean_operations(backend, dtype, threads, problems, size, n):
    points, whitener = (
        random_spd(problems, size, n, dtype=dtype),
        random_spd(problems, n, dtype=dtype),
    )
    whitener = whitener @ random_spd(problems, n, dtype=dtype, spread=0.1)
    weights, direction = (
        torch.rand(problems, size, dtype=dtype),
        random_spd(problems, n, dtype=dtype),
    )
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
    assert_near(_primitives.logarithm(strided(x))[0], _twins.compose(values.log(), rows), tolerance)
    factors = _twins.sym(torch.randn_like(x))
    for direction in (torch.randn_like(x), torch.randn_like(x[:, :1])):
        result = _primitives.loewner(strided(direction), values, rows, strided(factors))
        assert_near(result, _twins.loewner(direction, rows, factors), tolerance)
        result = _primitives.loewner(direction, values, rows, None)
        assert_near(result, _twins.log_loewner(direction, values, rows), tolerance)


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
    logs, values, rows, succeeded = _primitives.logarithm(x)
    assert not succeeded and not logs[9].isfinite().any()
    assert torch.equal(logs[others], _primitives.logarithm(clean)[0][others])
    assert _primitives.loewner(clean, values, rows, None)[others].isfinite().all()
    assert _primitives.congruence(x, clean[0])[others].isfinite().all()
    assert torch.equal(_primitives.screen(x, 0.0, 0.0), ~others)
