"""Every fused operation against its plain twin, on ragged batches and odd strides."""

import itertools

import pytest
import torch

from tests.helpers import assert_near, eps, random_spd, with_spectrum
from torchriem.linalg import _eigenpairs, _kernel, _spd_mean, _spectral
from torchriem.linalg._congruence import congruence
from torchriem.linalg._scalar_functions import Exp, Log, Power
from torchriem.linalg._screen import screen
from torchriem.linalg._units import widened

SHAPES = [(1, 1, 1), (1, 5, 2), (7, 3, 3), (3, 11, 7), (1, 37, 16), (2, 9, 19), (1, 17, 33)]
SHAPES += [(2, 2, 35), (1, 5, 67)]  # taken a matrix at a time
each_shape = pytest.mark.parametrize(("problems", "size", "n"), SHAPES)


def strided(x):
    """The same values with no contiguous axis."""
    return torch.stack([x, x, x], -1)[..., 1]


@each_shape
@pytest.mark.parametrize("hermitian", [False, True], ids=["real", "complex"])
def test_mean_operations(backend, dtype, threads, problems, size, n, hermitian):
    real, dtype = dtype, dtype.to_complex() if hermitian else dtype
    points = random_spd(problems, size, n, dtype=dtype)
    whitener = random_spd(problems, n, dtype=dtype)
    whitener = whitener @ random_spd(problems, n, dtype=dtype, spread=0.1)
    weights = torch.rand(problems, size, dtype=real)
    direction = random_spd(problems, n, dtype=dtype)
    total, values, rows = _spd_mean.whitened_log_sum(*map(strided, (points, whitener, weights)))
    spectrum, axes = torch.linalg.eigh(widened(whitener[:, None].mH @ points @ whitener[:, None]))
    logs, shares = spectrum.log(), weights.double()[..., None, None]
    tolerance = 30 * eps(dtype) * (values.amax(-1) / values.amin(-1)).max()
    assert_near(total, (shares * axes * logs[..., None, :] @ axes.mH).sum(1), tolerance)
    t, axes = (
        (values.double().log()[..., None] - values.double().log()[..., None, :]) / 2,
        widened(rows).mH,
    )
    inner = torch.where(t == 0, 1, t / t.tanh()) * (axes.mH @ widened(direction)[:, None] @ axes)
    product = _spd_mean.hessian(values, rows, weights)(strided(direction))
    assert_near(product, (shares * axes @ inner @ axes.mH).sum(1), 50 * eps(dtype))


@each_shape
def test_spectral_operations(backend, dtype, threads, problems, size, n):
    x = random_spd(problems, size, n, dtype=dtype)
    values, rows, succeeded = _eigenpairs.eigenpairs(strided(x))
    tolerance = 100 * eps(dtype)
    assert succeeded
    assert_near(_eigenpairs.compose(strided(values), strided(rows)), x, tolerance)
    for function in (Log(), Power(0.5), Power(-0.5), Exp()):
        result = _spectral.evaluate(strided(x), function)[0]
        assert_near(result, _eigenpairs.plain_compose(function(values), rows), 5 * tolerance)
        for direction in (torch.randn_like(x), torch.randn_like(x[:, :1])):
            result = _eigenpairs.derivative(strided(direction), values, rows, function)
            assert_near(
                result,
                _eigenpairs.loewner(direction, rows, function.loewner_matrix(values)),
                tolerance,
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
    assert_near(congruence(x.detach(), each[:, None]), expected, 50 * eps(dtype))


@each_shape
@pytest.mark.parametrize("hermitian", [False, True], ids=["real", "complex"])
def test_screen_agrees_with_eigenvalues(backend, dtype, threads, problems, size, n, hermitian):
    x = random_spd(problems, size, n, dtype=dtype.to_complex() if hermitian else dtype)
    smallest = torch.linalg.eigvalsh(x)[..., 0]
    floor = 1.01 * smallest.median().item()
    assert torch.equal(screen(strided(x), floor, 0.0), smallest < floor)
    assert screen(x, 0.99 * smallest.min().item(), 0.0) is None


POISONS = [*itertools.product([torch.nan, torch.inf, -torch.inf], [(0, 0), (5, 2), (2, 5)], [7])]


@pytest.mark.parametrize(("poison", "place", "n"), [*POISONS, (torch.inf, (2, 5), 101)])
def test_a_bad_lane_leaves_its_neighbours_alone(backend, dtype, threads, poison, place, n):
    clean = random_spd(21, n, dtype=dtype)
    x = clean.clone()
    x[9][place] = poison
    others = torch.arange(21) != 9
    values, rows, succeeded = _eigenpairs.eigenpairs(x)
    assert not succeeded and not values[9].isfinite().all()
    assert torch.equal(rows[others], _eigenpairs.eigenpairs(clean)[1][others])
    for function in (Log(), Power(0.5)):
        assert _eigenpairs.root_or_log(x, function) is None
        assert _eigenpairs.derivative(clean, values, rows, function)[others].isfinite().all()
    sums = _spd_mean.whitened_log_sum(x.view(7, 3, n, n), clean[:7], clean[:7, 0, :3].abs())[0]
    assert sums.isfinite().all(-1).all(-1).tolist() == [k != 3 for k in range(7)]
    assert congruence(x, clean[0])[others].isfinite().all()
    assert torch.equal(screen(x, 0.0, 0.0), ~others)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"values": torch.ones(5, 4)}, "values has the wrong shape"),
        ({"out": torch.ones(4, 3, 3)}, "out has the wrong shape"),
        ({"values": torch.ones(5, 3).double()}, "values has the wrong precision"),
        ({"out": torch.ones(5, 3, 3).mT}, "out is written to, but is not contiguous"),
        ({"rows": torch.ones(0, 3, 3)}, "rows is empty"),
        ({"values": torch.ones(5, 3, device="meta")}, "values has no memory"),
    ],
)
def test_the_kernel_checks_the_arrays_that_it_is_handed(backend, change, fault):
    if backend in ("torch", "foreign"):
        pytest.skip("there is no module to hand them to")
    arrays = {"values": torch.ones(5, 3), "rows": torch.ones(5, 3, 3), "out": torch.ones(5, 3, 3)}
    with pytest.raises(RuntimeError, match=fault):
        _kernel.call("compose", arrays["rows"], **arrays | change)


@pytest.mark.parametrize("unit", [1e-30, 1.0])
@pytest.mark.parametrize("place", [(1, 1), (2, 0)])
def test_screen_sees_an_imaginary_part_that_is_not_hermitian(backend, dtype, unit, place):
    x = random_spd(5, 3, dtype=dtype.to_complex())
    x[2][place] += 0.05j
    assert screen(unit * x, asymmetry=1e-3).tolist() == [k == 2 for k in range(5)]


@pytest.mark.parametrize("n", [5, 110])
def test_screen_measures_asymmetry_in_the_channels_units(backend, dtype, n):
    x, units = random_spd(4, n, dtype=dtype, spread=0.1), torch.logspace(-8, 8, n, dtype=dtype)
    x[1, 0, n - 1] += 2e-3
    x[2, 3, 1] += 5e-4
    assert screen(units[:, None] * x * units, asymmetry=1e-3).tolist() == [k == 1 for k in range(4)]


@pytest.mark.parametrize("hermitian", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("step", [0, 1e-6, 1e-3, 1.0])
def test_corrected_eigenpairs_are_exact_whatever_the_step(dtype, hermitian, step):
    kind = dtype.to_complex() if hermitian else dtype
    x = random_spd(40, 12, dtype=kind)
    x[0], x[1] = torch.eye(12), with_spectrum(1 + torch.arange(12) % 2, kind)
    rows, x = _eigenpairs.plain_eigenpairs(x)[1], x + step * random_spd(40, 12, dtype=kind)
    values, rows = _eigenpairs.nearby_eigenpairs(x, rows)
    assert_near(rows @ rows.mH, torch.eye(12).expand(40, 12, 12), 30 * eps(dtype))
    assert_near(rows @ x @ rows.mH, values.diag_embed(), 30 * eps(dtype))
