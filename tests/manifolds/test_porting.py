"""Code written for geoopt's manifolds gets their results, or a warning."""

import geoopt
import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, eps, random_spd
from torchriem import karcher_mean
from torchriem import manifolds as m
from torchriem.optim import minimize


@pytest.mark.parametrize("k", [0.3, 1.0, 7.0])
def test_hyperbolic_is_lorentz(k):
    ours, theirs = m.Hyperbolic(k), geoopt.Lorentz(torch.tensor(k, dtype=F64))
    x, y = ours.random(2, 5, 4, dtype=F64)
    u, z = ours.tangent_normal(x, 0.3), torch.randn(5, 4, dtype=F64)
    calls = {"projx": (z,), "proju": (x, z), "dist": (x, y), "logmap": (x, y), "expmap": (x, u)}
    for name, arguments in (calls | {"transp": (x, y, u), "egrad2rgrad": (x, z)}).items():
        assert_near(getattr(ours, name)(*arguments), getattr(theirs, name)(*arguments), 1e-7)


@pytest.mark.parametrize("radius", [2.0**-20, 1000.0])
def test_the_curvature_only_rescales_a_mean(dtype, radius):
    points = m.Hyperbolic().random(9, 4, dtype=dtype)
    mean = karcher_mean(radius * points, m.Hyperbolic(radius**2))
    assert_near(mean / radius, karcher_mean(points, m.Hyperbolic()), eps(dtype) ** 0.6)


def test_hyperbolic_pickled_without_k():
    old, (x, y) = m.Hyperbolic(), m.Hyperbolic().random(2, 3)
    del old.k
    assert old.dist(x, y) == m.Hyperbolic(1).dist(x, y)


@pytest.mark.parametrize(
    ("ours", "theirs", "shape"),
    [
        (m.Hyperbolic(4), geoopt.Lorentz(4), (2, 3)),
        (m.SPD(), geoopt.SymmetricPositiveDefinite(), (2, 3, 3)),
        (m.Stiefel(), geoopt.Stiefel(), (2, 4, 3)),
        (m.Euclidean(), geoopt.Euclidean(1), (2, 3)),
    ],
)
def test_origins(ours, theirs, shape):
    assert ours.origin(*shape).tolist() == theirs.origin(*shape).tolist()


def test_what_is_not_honoured_is_named():
    with pytest.warns(UserWarning, match="Sphere does not support complement"):
        m.Sphere(complement=torch.eye(3)[:, :1])
    for options in ({"learnable": True}, {"k": torch.ones((), requires_grad=True)}):
        with pytest.warns(UserWarning, match="learnable k"):
            m.Hyperbolic(**options)
    with pytest.raises(ValueError, match="curvature is -1 / k"):
        m.Hyperbolic(k=-1)


def test_arrays_in_a_cost_and_whole_numbers():
    points = random_spd(4, 3)
    found = minimize(lambda x: m.SPD().dist2(x, points.numpy()).sum(), np.eye(3), m.SPD())
    assert_near(found.point, karcher_mean(points), 1e-9)
    distance = m.SPD().dist(torch.eye(2, dtype=F64), np.diag([1, 3]))
    assert_near(distance, np.log(3), 1e-15)
