"""What sets trust regions and L-BFGS apart from the other methods."""

import numpy as np
import torch

from tests.helpers import F64, assert_near, with_spectrum
from torchriem.manifolds import Euclidean, Sphere
from torchriem.optim import minimize
from torchriem.optim._conjugate_gradient import solve_in_region
from torchriem.optim._cost_model import CostModel


def test_a_step_stays_in_its_region_and_gains_what_it_predicts():
    a, b = with_spectrum([[1.0, 2, 5, 9]] * 2 + [[-1.0, 2, 5, 9]]), torch.randn(3, 4, dtype=F64)

    def cost(x):
        return torch.einsum("ki,kij,kj->k", x, a, x) / 2 - (b * x).sum(1)

    newton = torch.linalg.solve(a, b)
    radius = np.array([100, 0.95 * newton[1].norm().item(), 30])
    model = CostModel(cost, Euclidean(), torch.zeros_like(b))
    step, gain = solve_in_region(model, b.square().sum(1).numpy(), np.full(3, 1e-12), radius)
    assert_near(step[0, 0], newton[0], 1e-10)
    assert_near(step[1:, 0].norm(dim=1), radius[1:], 1e-10)
    assert_near(gain, -cost(step[:, 0]), 1e-10)


def test_trust_regions_leave_a_maximum_and_converge_quadratically(dtype):
    a, start = (
        torch.arange(1.0, 9, dtype=dtype),
        Sphere().projx(torch.eye(8, dtype=dtype)[7] + 0.01),
    )
    found = minimize(lambda x: (a * x * x).sum(), start, Sphere(), method="trust-regions")
    assert_near(found.point.abs(), torch.eye(8)[0], 1e-5)
    assert found.iterations < 15 and (found.history < 1e-2).sum() <= 4
