"""Laws that hold for every public name that takes SPD matrices."""

import contextlib

import mpmath
import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import F64, assert_near, random_spd, singular_covariances, with_spectrum
from tests.laws.subjects import SUBJECTS, N, in_units, matrices, over
from torchriem import karcher_mean, linalg, nn, stats
from torchriem.manifolds import SPD

# Volts beside teslas, in powers of two so that rescaling is exact.
MIXED = [2.0**-16, 2.0**-40, 2.0**-16, 2.0**-16, 2.0**-40, 2.0**-28]
NORMS = (
    "SPDBatchNorm",
    "SyncSPDBatchNorm",
    "DomainSPDBatchNorm",
    "LieBatchNorm-train",
    "LieBatchNorm-eval",
)
# These take any symmetric matrix; all others need a valid point.
TAKE_ANY = ("eigh", "expm", "sqrtm", "powm", "ExpEig", "SigmoidEig", "ReEig", "Vectorize", "BiMap")
TAKE_ANY += ("SPDNet", "SPD.projx", "LogEuclideanSPD.projx", "BuresWasserstein.projx", "PowEig")
TAKE_ANY += ("NormalizeCovariance", "Recenter", "Shrinkage", "WideBiMap")
HAVE_A_UNIT = ("expm", "ExpEig", "SigmoidEig", "ReEig")
ADD_A_LOGARITHM = ("logm", "LogEig", "SPDNet", "RiemannianLogits", "PowerChart", "WideBiMap")
RANDOM = ("sample_elliptical",)


def entrywise_gap(actual, expected):
    """Of matrices, as a share of each entry's own channels."""
    sizes = expected.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    return ((actual - expected) / sizes[..., None] / sizes[..., None, :]).abs().max()


@over(without=HAVE_A_UNIT)
@pytest.mark.parametrize("exponent", [-84, 36])
def test_the_unit_of_the_input_does_not_matter(dtype, name, exponent):
    x, function, scale = matrices(dtype), SUBJECTS[name], 2.0**exponent
    plain, doubled, scaled = (function(c * x).double() for c in (1.0, 16.0, scale))
    if name in ADD_A_LOGARITHM:
        expected = plain + (doubled - plain) * exponent / 4
    else:
        expected = plain * scale ** round((doubled.norm() / plain.norm()).log2().item() / 4, 2)
    assert_near(scaled, expected, 1e-3 if dtype == torch.float32 else 1e-8)


@over(only=("karcher_mean", "solve_karcher", "kmeans", "KarcherPool", "SPD.", *NORMS))
def test_the_affine_invariant_geometry_ignores_each_channels_unit(backend, dtype, name):
    x, function = matrices(dtype), SUBJECTS[name]
    plain, mixed = function(x), function(in_units(x, MIXED))
    if name.startswith(NORMS):  # whitening is unique up to a rotation
        plain, mixed = (SPD().dist(y, y.roll(1, 0)) for y in (plain, mixed))
    elif not name.endswith("dist"):
        mixed = in_units(mixed, 1 / np.array(MIXED))
    assert_near(mixed, plain, 2e-4 if dtype == torch.float32 else 1e-8)


@over(without=RANDOM)
@pytest.mark.parametrize(
    "units", [[1.0] * N, [1, 1e-4] * (N // 2), MIXED], ids=["1", "1e-4", "MEG"]
)
def test_float32_agrees_with_float64(name, units, recwarn):
    x = in_units(matrices(torch.float32), units)
    single, double = SUBJECTS[name](x), SUBJECTS[name](x.double())
    assert single.dtype == torch.float32
    assert_near(single, double, 2e-3)
    is_point = name.endswith(("sqrtm", "powm", "Pool", "mean", "geodesic", "projx", "ReEig"))
    assert not is_point or entrywise_gap(single, double) < 2e-3


@pytest.mark.parametrize("n", [N, 30])
@pytest.mark.parametrize("kind", [torch.float32, F64, torch.complex128])
def test_matrix_functions_keep_small_channels(backend, kind, n):
    x = in_units(random_spd(n, dtype=kind), MIXED * (n // N))
    whitener, root = (f(x).to(torch.complex128) for f in (linalg.invsqrtm, linalg.sqrtm))
    tolerance, x = 1e3 * torch.finfo(kind).eps, x.to(torch.complex128)
    assert_near(whitener @ x @ whitener, torch.eye(n), tolerance)
    assert entrywise_gap(root @ root, x) < tolerance


def test_the_logarithm_in_mixed_units_against_extended_precision(dtype):
    x = in_units(random_spd(N, dtype=dtype), MIXED)
    with mpmath.workdps(60):
        values, vectors = mpmath.eigsy(mpmath.matrix(x.tolist()))
        exact = vectors * mpmath.diag([mpmath.log(value) for value in values]) * vectors.T
    assert_near(linalg.logm(x), np.array(exact.tolist(), float), 100 * torch.finfo(dtype).eps)


def invalid_matrices(dtype):
    signals = torch.randn(12, N, 200, dtype=dtype)
    yield from stats.covariance(signals - signals.mean(1, keepdim=True))
    yield with_spectrum([-0.1, *range(1, N)], dtype)
    yield torch.zeros(N, N, dtype=dtype)


@over(without=TAKE_ANY)
@pytest.mark.parametrize("units", [[1.0] * N, MIXED], ids=["plain", "mixed"])
def test_an_invalid_point_is_refused_everywhere(dtype, name, units):
    for matrix in invalid_matrices(dtype):
        x = matrices(dtype)
        x[3] = matrix
        with pytest.raises(ValueError, match="matrix 3 is (singular|zero|not positive definite)"):
            SUBJECTS[name](in_units(x, units))


@over(without=(*TAKE_ANY, "logm", "invsqrtm", "LogEig", "TangentSpace", "PowerChart"))
def test_asymmetry_in_small_channels_is_seen(name):
    x = matrices()
    x[3, 1, 4] += 0.1
    with pytest.raises(ValueError, match="matrix 3 is not symmetric"):
        SUBJECTS[name](in_units(x, MIXED))


@over()
@pytest.mark.parametrize("repair", [SPD().projx, nn.ReEig(1e-30)], ids=["projx", "ReEig"])
@pytest.mark.parametrize("units", [[1.0] * N, MIXED], ids=["plain", "mixed"])
@pytest.mark.filterwarnings("ignore::torchriem.ConvergenceWarning")
def test_what_a_repair_produces_is_accepted_everywhere(dtype, name, repair, units):
    x = matrices(dtype)
    x[2:6] = torch.stack(list(invalid_matrices(dtype))[9:13])
    x = repair(in_units(x, units))
    result = SUBJECTS[name](x)
    assert result.isfinite().all()
    assert not name.startswith(NORMS) or linalg.logm(result).isfinite().all()


def test_projx_leaves_valid_points_and_small_channels_alone(backend, dtype):
    x = in_units(matrices(dtype), MIXED)
    assert torch.equal(SPD().projx(x), x)
    singular = in_units(next(invalid_matrices(dtype)), MIXED)
    assert entrywise_gap(SPD().projx(singular), singular) < 1e3 * torch.finfo(dtype).eps


@pytest.mark.parametrize("kind", ["average", "short"])
def test_no_singular_covariance_passes_by_luck(backend, dtype, kind):
    for matrix in singular_covariances(kind, 60, dtype):
        with pytest.raises(ValueError, match="singular"):
            SPD().dist(torch.eye(len(matrix), dtype=dtype), matrix)


def test_distances_between_ill_conditioned_points(backend, dtype):
    digits = 5 if dtype == torch.float32 else 12
    x, y = with_spectrum(torch.logspace(0, -digits, 8).expand(2, 5, 8), dtype)
    lower = np.linalg.cholesky(torch.stack([x, y]).double().numpy())
    exact = np.linalg.norm(2 * np.log(np.linalg.svd(np.linalg.solve(*lower))[1]), axis=1)
    assert_near(SPD().dist(x, y), exact, 1e-4)
    halves = SPD().dist(SPD().geodesic(x, y, 0.5), torch.stack([x, y]))
    assert_near(halves, np.stack([exact, exact]) / 2, 1e-3)
    assert_near(SPD().dist(x, karcher_mean(torch.stack([x, y]))), exact / 2, 1e-3)
    (gradient,) = torch.autograd.grad(SPD().dist2(x, y.requires_grad_()).sum(), y)
    expected = [
        2 * np.log(scipy.linalg.eigvalsh(b, a)).sum()
        for a, b in zip(*lower @ lower.mT, strict=True)
    ]
    assert dtype == F64 or np.allclose(
        (gradient.double() * y).sum((1, 2)).detach(), expected, atol=0.1
    )


@over()
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_nan_in_gives_a_nan_or_an_error_out(backend, name, poison):
    x = matrices(torch.float32)
    x[3, 1, 2] = x[3, 2, 1] = poison
    with contextlib.suppress(ValueError):
        assert not SUBJECTS[name](x).isfinite().all()


@over(without=("kmeans",))
def test_a_nan_gradient_is_passed_on(backend, name):
    x = matrices(torch.float32).requires_grad_()
    result = SUBJECTS[name](x)
    upstream = torch.ones_like(result)
    upstream.view(-1)[1] = torch.nan
    assert not torch.autograd.grad(result, x, upstream)[0].isfinite().all()


@over()
def test_layout_and_grad_mode_do_not_matter(name):
    x, function = matrices(), SUBJECTS[name]
    expected = function(x)
    layouts = (
        x.mT,
        torch.stack([x, x], -1)[..., 0],
        x.permute(2, 1, 0).contiguous().permute(2, 1, 0),
    )
    for other in (*layouts, x.clone().requires_grad_(), (-x)._neg_view()):
        assert_near(function(other), expected, 1e-9)
    for mode in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
        with mode():
            assert_near(function(x.clone()), expected, 1e-9)


def numpy_forms(array):
    """The same numbers, as NumPy may hold them."""
    frozen, padded = array.copy(), np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    frozen.flags.writeable, padded["value"] = False, array
    yield from (array[::-1].copy()[::-1], np.asfortranarray(array), frozen, padded["value"])
    yield from (array.astype(kind) for kind in (">f8", np.longdouble, object))
    yield from (np.ma.masked_invalid(array), list(array), array.tolist())


@over(only=tuple(stats.__all__))
def test_statistics_take_any_numpy_array(name):
    x = matrices()
    for form in numpy_forms(x.numpy()):
        is_python = type(form) is list and type(form[0]) is list
        assert_near(SUBJECTS[name](form), SUBJECTS[name](x.float() if is_python else x), 1e-9)
    with pytest.raises(ValueError, match="masked"):
        SUBJECTS[name](np.ma.masked_less(x.numpy(), 0))


def test_weights_starts_and_signals_take_any_numpy_array():
    x, weights, signals = (
        matrices(),
        torch.rand(8, dtype=F64),
        torch.randint(99, (3, 4, 20)).double(),
    )
    for own, start in zip(numpy_forms(weights.numpy()), numpy_forms(x[0].numpy()), strict=True):
        assert_near(
            karcher_mean(x, weights=own, init=start), karcher_mean(x, weights=weights), 1e-9
        )
    whole = (signals.numpy().astype(kind) for kind in ("u1", "u2", ">i4", "u8", "f2"))
    for form in (*numpy_forms(signals.numpy()), *whole):
        assert_near(stats.covariance(form), stats.covariance(signals), 1e-5)


@pytest.mark.parametrize("estimator", ["sample", "ledoit-wolf", "oas", "tyler", "student"])
def test_covariances_follow_each_channels_unit(dtype, estimator):
    signals, units = torch.randn(4, N, 40, dtype=dtype), torch.tensor(MIXED, dtype=dtype)
    df = 4.0 if estimator == "student" else None
    layer = nn.Covariance(estimator, df=df, shrinkage_target="diagonal", fixed_trace=False)
    plain, mixed = layer(signals), in_units(layer(signals * units[:, None]), 1 / units)
    assert_near(mixed, plain, 1e-5)


def test_losing_small_channels_is_never_silent():
    signals = torch.randn(4, N, 40) * torch.tensor(MIXED)[:, None]
    with pytest.warns(UserWarning, match="erases channel 1.*'diagonal'"):
        stats.covariance(signals, "oas")
    with pytest.warns(UserWarning, match="channel 1 .*will be lost"):
        nn.SPDNet((N, 4), 2)(stats.covariance(signals))


def test_an_offset_is_no_variance(dtype):
    counts = torch.randint(-40, 40, (4, 500))
    assert_near(stats.covariance(counts + 2**40), np.cov(counts), 1e-5)
    levels = torch.tensor([[0.1], [1234.567], [1e-9 / 3]], dtype=dtype)
    assert not stats.covariance(levels.expand(3, 190)).any()
