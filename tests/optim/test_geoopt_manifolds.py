"""`minimize` on geoopt's manifolds."""

import geoopt
import pytest
import torch

from tests.helpers import F64, assert_near, random_spd
from torchriem import manifolds
from torchriem.optim import minimize

PRODUCT = geoopt.ProductManifold(
    (geoopt.Sphere(), (2, 3)), (geoopt.Euclidean(), 2), (geoopt.Scaled(geoopt.PoincareBall(), 3), 2)
)
CASES = {
    "canonical": (geoopt.Stiefel(), (4, 2)),
    "embedded": (geoopt.Stiefel(canonical=False), (4, 2)),
    "sphere": (geoopt.Sphere(), (4,)),
    "ball": (geoopt.PoincareBall(0.5), (3,)),
    "stereographic": (geoopt.SphereProjection(), (3,)),
    "lorentz": (geoopt.Lorentz(2.0), (4,)),
    "product": (PRODUCT, (10,)),
    "scaled": (geoopt.Scaled(geoopt.Sphere(), 2.0, learnable=True), (4,)),
    "scaled ours": (geoopt.Scaled(manifolds.Sphere(), 2.0), (4,)),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs"])
def test_a_batch_reaches_its_targets_with_geoopts_gradient_norm(name, method, dtype):
    manifold, shape = CASES[name]
    start, target = manifold.projx(0.3 * torch.randn(2, 2, *shape, dtype=dtype)).detach()
    found = minimize(
        lambda x: (x - target).square().flatten(1).sum(1), start, manifold, method=method
    )
    assert type(found.point) is torch.Tensor and found.point.dtype == dtype
    assert_near(found.point, target, 1e-8 if dtype == F64 else 2e-4)
    gradient = manifold.egrad2rgrad(start, 2 * (start - target))
    squares = [manifold.inner(x, u, u).item() for x, u in zip(start, gradient, strict=True)]
    assert_near(found.history[0] ** 2, squares, 1e-4)


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs"])
def test_a_covariance_from_a_start_with_tied_eigenvalues(method, dtype):
    target, space = random_spd(3, dtype=dtype), geoopt.SymmetricPositiveDefinite()

    def cost(x):
        return torch.logdet(x) + torch.linalg.solve(x, target).trace()

    assert_near(minimize(cost, torch.eye(3, dtype=dtype), space, method=method).point, target, 1e-4)


@pytest.mark.parametrize("method", ["newton", "trust-regions", "lbfgs", "cg"])
def test_from_the_centre_of_the_ball_to_the_midpoint_of_two_points(method):
    ball, points = geoopt.PoincareBall(), torch.tensor([[0.9, 0.1], [0.5, 0.85]], dtype=F64)
    start = geoopt.ManifoldParameter(torch.zeros(2, dtype=F64), ball)
    found = minimize(lambda x: ball.dist2(x, points).sum(), start, ball, method=method)
    assert_near(found.point, ball.geodesic(0.5, *points), 1e-6)


@pytest.mark.parametrize("method", ["trust-regions", "lbfgs"])
def test_a_sphere_keeps_to_its_subspace(method):
    a, basis = random_spd(5), torch.linalg.qr(torch.randn(5, 3, dtype=F64))[0]
    sphere = geoopt.Sphere(intersection=basis)
    x = minimize(lambda x: x @ a @ x, sphere.random(5), sphere, method=method).point
    assert_near(x @ a @ x, torch.linalg.eigvalsh(basis.T @ a @ basis)[0], 1e-12)


def test_bad_manifolds_and_starts():
    with pytest.raises(TypeError, match="torchriem or of geoopt, not the class Sphere"):
        minimize(torch.sum, torch.ones(1), geoopt.Sphere)
    with pytest.raises(ValueError, match="x0 is not on the PoincareBall"):
        minimize(torch.sum, torch.ones(3), geoopt.PoincareBall())
    with pytest.raises(ValueError, match=r"x0 0 .*is not a real unit vector"):
        minimize(torch.sum, torch.ones(10), PRODUCT)
