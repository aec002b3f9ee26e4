"""Laws that hold for every method of every manifold."""

import contextlib
import inspect
import math

import mpmath
import pytest
import torch

from tests.helpers import F64, assert_near
from tests.spaces import SPACES, each_space
from torchriem import karcher_mean, manifolds
from torchriem.manifolds._verdict import POINT_ARGUMENTS
from torchriem.optim import minimize
from torchriem.stats import kmeans, point_cloud

NEED_CURVATURE = ("curvature", "sqdist_hessian", "sqdist_hessian_matrix")


def calls(space, x, y, u):
    """Each method that the space has, with the arguments that it reads."""
    values = {"x": x, "y": y, "p": y, "u": u, "v": u, "w": u, "t": 0.3}
    for name in POINT_ARGUMENTS:
        # An iterated logarithm may not reach from one random point to another.
        is_far = name == "cdist" and space.manifold.name in ("Stiefel", "FixedRank")
        if not is_far and (space.symmetric or name not in NEED_CURVATURE):
            method = getattr(space.manifold, name)
            parameters = inspect.signature(method).parameters.values()
            yield name, method, {p.name: values[p.name] for p in parameters if p.default is p.empty}


def nearby(space, dtype=F64):
    x = space.points(4, dtype=dtype)
    return x, space.manifold.expmap(x, space.tangent(x, 0.4)), space.tangent(x, 0.3)


def first(result):
    return result[0] if isinstance(result, tuple) else result


def test_every_public_manifold_is_under_test():
    assert {space.manifold.name for space in SPACES} == set(manifolds.__all__) - {"Manifold"}


@each_space
def test_one_verdict_on_a_point(space, dtype):
    m, (x, y, u) = space.manifold, nearby(space, dtype)
    bad = x.clone()
    bad[2] = torch.inf if m.name == "Euclidean" else -1.5 * x[2]
    if m.name == "FixedRank":
        bad[2] += torch.randn_like(bad[2])
    assert not m.check_point_on_manifold(bad)
    for name, method, arguments in calls(space, x, y, u):
        for key in list(arguments)[: POINT_ARGUMENTS[name]]:
            with pytest.raises(ValueError, match=f"argument {key}: (point|matrix) 2"):
                method(**arguments | {key: bad})
    for refuse in (
        lambda: karcher_mean(bad, m),
        lambda: kmeans(bad, 2, m),
        lambda: point_cloud(bad, 3, 0.1, m),
        lambda: minimize(lambda z: z.real.sum(), bad, m),
    ):
        with pytest.raises(ValueError, match=r"\w+ 2 "):
            refuse()
    if m.name != "Euclidean":
        assert m.dist(m.projx(bad), m.projx(bad)).isfinite().all()


@each_space
def test_float32_agrees_with_float64(space):
    single = nearby(space, torch.float32)
    double = [x.to(torch.promote_types(x.dtype, F64)) for x in single]
    double[:2] = map(space.manifold.projx, double[:2])
    for (name, method, narrow), (*_, wide) in zip(
        calls(space, *single), calls(space, *double), strict=True
    ):
        if name not in ("tangent_normal", "tangent_basis", "sqdist_hessian_matrix", "curvature"):
            assert_near(first(method(**narrow)), first(method(**wide)), 1e-4)


@each_space
def test_a_nan_in_gives_a_nan_or_an_error_out(space):
    for name, method, arguments in calls(space, *nearby(space)):
        for key in (key for key in arguments if key != "t"):
            # A method need not read what its value does not depend on.
            if (
                key == "x" and not POINT_ARGUMENTS[name] and name != "projx"
            ) or name == "curvature":
                continue
            poisoned = arguments[key].clone()
            poisoned[1].view(-1)[:2] = torch.nan
            with contextlib.suppress(ValueError, torch.linalg.LinAlgError):
                result = method(**arguments | {key: poisoned})
                parts = result if isinstance(result, tuple) else (result,)
                assert not all(part.isfinite().all() for part in parts), (name, key)


@each_space
def test_a_nan_gradient_reaches_the_points_of_a_mean(space):
    points = point_cloud(space.points(), 5, 0.3, space.manifold, seed=0).requires_grad_()
    mean = karcher_mean(points, space.manifold)
    (gradient,) = torch.autograd.grad(mean, points, torch.full_like(mean, torch.nan))
    assert gradient.isnan().any()


@each_space
def test_half_precision_points_are_valid_points(space):
    if not space.is_complex:
        points = point_cloud(space.points(), 5, 0.3, space.manifold, seed=0)
        assert_near(
            karcher_mean(points.bfloat16(), space.manifold),
            karcher_mean(points, space.manifold),
            0.03,
        )


@pytest.mark.parametrize("unit", [1e-26, 1e25])
def test_flat_space_has_no_unit(unit):
    flat, x = manifolds.Euclidean(), torch.randn(12, 3) + 9 * (torch.arange(12)[:, None] % 2)
    assert_near(flat.dist(unit * x[0], unit * x) / unit, (x - x[0]).norm(dim=1), 1e-6)
    assert_near(karcher_mean(unit * x, flat, init=unit * x[0]) / unit, x.mean(0), 1e-6)
    assert torch.equal(*(kmeans(c * x, 2, flat, seed=0).labels for c in (1, unit)))


def far_points(radius, dtype, directions):
    space = torch.nn.functional.pad(math.sinh(radius) * directions, (1, 0))
    return manifolds.Hyperbolic().projx(space.to(dtype))


@pytest.mark.parametrize(("radius", "kind"), [(4, torch.float32), (9, torch.float32), (25, F64)])
def test_far_hyperbolic_points(radius, kind):
    space, directions = manifolds.Hyperbolic(), manifolds.Sphere().random(10, 4, dtype=F64)
    aside = directions + math.exp(-radius) * torch.randn_like(directions)
    x, y = far_points(radius, kind, directions), far_points(radius + 1, kind, aside)
    with mpmath.workdps(80):
        rows = [[mpmath.matrix(row[1:]) for row in z.tolist()] for z in (x, y)]
        dot = mpmath.fdot
        cosines = [
            mpmath.sqrt((1 + dot(a, a)) * (1 + dot(b, b))) - dot(a, b)
            for a, b in zip(*rows, strict=True)
        ]
        exact = [float(mpmath.acosh(cosine)) for cosine in cosines]
    tolerance = 5 * torch.finfo(kind).eps * math.exp(radius)
    assert not space.dist(x, x).any()
    assert_near(space.dist(x, y), exact, tolerance)
    log = space.logmap(x, y)
    for u, at in ((log, x), (space.proju(x, log), x), (space.transp(x, y, log), y)):
        assert_near(space.norm(at, u), exact, tolerance)
    assert_near(2 * space.dist(x, karcher_mean(torch.stack([x, y]), space)), exact, 3 * tolerance)


def test_hyperbolic_points_beyond_the_precision_warn():
    x = far_points(13, torch.float32, torch.eye(3))
    with pytest.warns(UserWarning, match="far from the origin.*float64"):
        manifolds.Hyperbolic().dist(x, x)


@each_space
def test_autocast_changes_nothing(space):
    for name, method, arguments in calls(space, *nearby(space, torch.float32)):
        with torch.autocast("cpu"):
            result = first(method(**arguments))
        assert name == "tangent_normal" or torch.equal(result, first(method(**arguments))), name
