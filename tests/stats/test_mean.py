import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import F64, assert_near, eps, random_spd, singular_covariances, with_spectrum
from tests.spaces import each_space, each_symmetric_space
from torchriem import ConvergenceWarning, manifolds
from torchriem.linalg import _kernel, logm
from torchriem.manifolds import SPD, SpecialOrthogonal, Sphere
from torchriem.stats import _spd_mean, karcher_mean, point_cloud, solve_karcher_mean

each_method = pytest.mark.parametrize("method", ["newton", "flow"])


def gradient_norm(mean, points):
    """Independent of the solver, and in float64."""
    mean, points = mean.double(), points.double()
    return SPD().norm(mean, SPD().logmap(mean, points).mean(0))


@each_symmetric_space
def test_newton_finds_the_known_centroid_in_six_steps(space):
    centre = space.points(8)
    points = point_cloud(centre, 20, space.radius, space.manifold, seed=0)
    solution = solve_karcher_mean(points, space.manifold, init=points[0], tol=1e-13)
    assert solution.converged.all() and solution.iterations.max() <= 6
    assert space.manifold.dist(solution.point, centre).max() < 1e-12
    before, after = solution.history[:-1], solution.history[1:]
    assert (after <= before**2 + 1e-13).all()


@each_space
@pytest.mark.parametrize("method", ["auto", "flow"])
def test_mean_of_a_cloud(space, dtype, method):
    centre = space.points(3, dtype=dtype)
    points = point_cloud(centre, 12, space.radius, space.manifold, seed=1)
    mean = karcher_mean(points, space.manifold, method=method)
    assert mean.dtype == centre.dtype
    assert space.manifold.dist(mean, centre).max() < max(1, space.size) * (
        2e-10 if dtype == F64 else 3e-5
    )


@each_space
@pytest.mark.parametrize("radius", [0.0, 0.5])
def test_gradient_in_points_and_weights(space, radius):
    points = point_cloud(space.points(2), 3, radius, space.manifold, seed=2).requires_grad_()
    weights = (0.5 + torch.rand(3, 2, dtype=F64)).requires_grad_()

    def mean(points, weights):
        return karcher_mean(points, space.manifold, weights=weights, tol=1e-13)

    assert gradcheck(mean, (points, weights), fast_mode=True)


@each_method
@pytest.mark.parametrize("spectra", [[[1, 1, 1]] * 3, [[2, 2, 1], [3, 1, 1], [0.1, 5, 5]]])
def test_spd_gradient_at_ties(backend, method, spectra):
    points = with_spectrum(spectra).requires_grad_()
    weights = torch.tensor([1.0, 2.0, 0.5], dtype=F64, requires_grad=True)
    assert gradcheck(lambda x, w: karcher_mean(x, weights=w, method=method), (points, weights))


def test_float32_gradient_and_torch_func():
    points = random_spd(9, 5).requires_grad_()
    karcher_mean(points).square().sum().backward()
    single = torch.func.grad(lambda x: karcher_mean(x).square().sum())(points.detach().float())
    assert_near(single, points.grad, 1e-4)


@pytest.mark.parametrize("spread", [0.1, 1.0, 2.0])
@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_agrees_with_pyriemann(backend, spread, kind):
    peer = pytest.importorskip("pyriemann.geometry.mean")
    points, weights = random_spd(40, 6, spread=spread, dtype=kind), torch.rand(40, dtype=F64)
    expected = peer.mean_riemann(
        points.numpy(), sample_weight=weights.numpy(), tol=1e-11, maxiter=500
    )
    mean = karcher_mean(points, weights=weights)
    assert torch.equal(mean, mean.mH)
    assert_near(mean, expected, 1e-8)


@each_method
def test_two_points(dtype, method):
    points = torch.stack([torch.tensor([9.0, 1.0]).diag(), torch.eye(2)]).to(dtype)
    assert_near(karcher_mean(points, method=method), np.diag([3.0, 1.0]), 100 * eps(dtype))


def oscillating(dtype):
    angles = torch.tensor([0, math.pi / 3, 2 * math.pi / 3], dtype=F64)
    turns = torch.stack([angles.cos(), -angles.sin(), angles.sin(), angles.cos()], 1).view(3, 2, 2)
    points = turns @ torch.tensor([100, 0.01], dtype=F64).diag() @ turns.mT
    return points.to(dtype), torch.tensor([1.2, 1 / 1.2], dtype=dtype).diag()


@pytest.mark.parametrize(
    "options", [{"method": "newton"}, {"method": "flow"}, {"step": "lipschitz"}]
)
def test_data_on_which_the_unit_step_oscillates(dtype, options):
    points, start = oscillating(dtype)
    assert_near(
        karcher_mean(points, init=start, **options), np.eye(2), 1e-9 if dtype == F64 else 1e-3
    )


def test_non_convergence_warns_and_shows():
    points, start = oscillating(F64)
    with pytest.warns(ConvergenceWarning, match="did not converge in 30 iterations"):
        solution = solve_karcher_mean(points, init=start, step="unit", max_iter=30)
    assert not solution.converged and solution.history.shape == (31,)
    assert_near(solution.grad_norm, gradient_norm(solution.point, points), 1e-8)


def test_an_unreachable_tolerance_stops_early_and_says_why():
    with pytest.warns(ConvergenceWarning, match="Rounding allows no less"):
        solution = solve_karcher_mean(random_spd(20, 6, dtype=torch.float32), tol=1e-12)
    assert solution.iterations < 12 and solution.grad_norm < 1e-5


@each_method
@pytest.mark.parametrize("scale", [1e-26, 1e-12, 1e11])
def test_units(backend, dtype, method, scale):
    points = random_spd(10, 4, dtype=dtype).requires_grad_()
    plain, scaled = (karcher_mean(c * points, method=method) / c for c in (1, scale))
    assert_near(scaled, plain, 1e-9 if dtype == F64 else 3e-5)
    assert_near(*(torch.autograd.grad(m.sum(), points)[0] for m in (scaled, plain)), 1e-4)


@each_method
@pytest.mark.parametrize("shared_axes", [False, True])
def test_ill_conditioned_data_converges_to_its_rounding_floor(dtype, method, shared_axes):
    decades = 5 if dtype == torch.float32 else 12
    spectrum = torch.logspace(0, -decades, 8, dtype=F64)
    if shared_axes:
        root = with_spectrum(spectrum.sqrt())
        points = root @ random_spd(30, 8, spread=0.3) @ root
    else:
        points = with_spectrum(spectrum.expand(30, 8))
    solution = solve_karcher_mean(points.to(dtype), method=method)
    assert solution.converged and solution.iterations < 60
    assert gradient_norm(solution.point, points.to(dtype)) < 3 * 10**decades * eps(dtype)


def test_channels_in_very_different_units():
    points, units = random_spd(10, 4), torch.tensor([1e-6, 1e-6, 1, 1e4], dtype=F64)
    mean = karcher_mean((units[:, None] * points * units).float())
    assert_near(mean / units[:, None] / units, karcher_mean(points), 3e-5)


@each_method
def test_a_batch_converges_problem_by_problem(method):
    spreads = torch.tensor([0, 0.01, 0.01, 0.1, 0.5, 2.5], dtype=F64).view(2, 1, 3, 1)
    points = with_spectrum((spreads * torch.randn(2, 7, 3, 4, dtype=F64)).exp()).requires_grad_()
    solution = solve_karcher_mean(points, dim=1, method=method)
    assert solution.iterations[0, 0] == 0 and solution.iterations[1, 2] > solution.iterations[0, 1]
    alone = solve_karcher_mean(points[1, :, 2], method=method)
    assert alone.iterations == solution.iterations[1, 2]
    assert_near(solution.history[:, 1, 2], alone.history, 1e-9)
    assert_near(karcher_mean(points, dim=-4), solution.point, 1e-9)
    gradients = [
        torch.autograd.grad(x.sum(), points)[0] for x in (solution.point[1, 2], alone.point)
    ]
    assert_near(*gradients, 1e-8)


@each_method
@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 1, 2), (27, 11, 3), (19, 2, 7), (9, 1, 19)])
def test_the_kernels_solver_takes_the_steps_of_its_twin(
    backend, dtype, threads, method, shape, monkeypatch
):
    points = random_spd(*shape, dtype=dtype).requires_grad_()
    weights = torch.rand(shape[:2], dtype=dtype)
    fused = solve_karcher_mean(points, weights=weights, method=method)
    (fused_gradient,) = torch.autograd.grad(fused.point.square().sum(), points)
    from_average = solve_karcher_mean(points, weights=weights, method=method, max_iter=40)
    monkeypatch.setattr(_kernel, "accepts", lambda *_, **__: False)
    twin = solve_karcher_mean(points, weights=weights, method=method)
    monkeypatch.setattr(_spd_mean, "_MOST_FULL_STEPS", 0)
    searched = solve_karcher_mean(points, weights=weights, method=method)
    first, second = (from_average.history[:2] - searched.history[:2]).abs()[[0, -1]]
    unsolved = 0.01 * searched.history[0] ** 2 * (method == "newton")  # what either step may leave
    assert (first < 1e-4).all() and (second < 1e-4 + unsolved).all()
    tolerance = 1e-9 if dtype == F64 else 1e-4
    assert_near(fused.point, twin.point, tolerance)
    assert (fused.iterations - twin.iterations).abs().max() <= 1
    # The twin's Hessian solve goes on until the slowest of several problems is done.
    assert (
        (fused.history[:2] - twin.history[:2]).abs() < tolerance + unsolved * (shape[1] > 1)
    ).all()
    assert_near(
        fused_gradient, torch.autograd.grad(twin.point.square().sum(), points)[0], tolerance
    )


def test_problems_that_the_kernel_gives_up_are_solved_with_safeguards():
    hard, start = oscillating(F64)
    points = torch.stack([random_spd(3, 2), hard @ hard], 1)
    solution = solve_karcher_mean(
        points, init=torch.stack([start, 1e3 * start.pow(20)]), method="flow"
    )
    assert solution.converged.all() and torch.equal(solution.history[-1], solution.grad_norm)
    assert_near(solution.point, torch.stack([karcher_mean(points[:, 0]), torch.eye(2)]), 1e-7)


def test_weights_broadcast_and_may_be_zero():
    points = random_spd(3, 4)
    assert_near(karcher_mean(points[:, None], weights=torch.eye(3)), points, 1e-10)
    expected = SPD().geodesic(points[0], points[2], 0.75)
    assert_near(karcher_mean(points, weights=[1, 0, 3]), expected, 1e-10)


def test_a_far_start_is_safeguarded():
    points = random_spd(10, 5, spread=2)
    start = with_spectrum([1e-4, 1e-2, 1, 1e2, 1e4])
    assert_near(logm(karcher_mean(points, init=start)), logm(karcher_mean(points)), 1e-8)


@pytest.mark.parametrize(("kind", "rank"), [("average", "rank 7 of 8"), ("short", "rank 3 of 5")])
def test_every_singular_covariance_is_refused(backend, dtype, kind, rank):
    for sample in singular_covariances(kind, 40, dtype):
        points = random_spd(5, len(sample), dtype=dtype)
        points[3] = sample
        with pytest.raises(ValueError, match=f"matrix 3 is singular.*{rank}.*shrinkage"):
            karcher_mean(points)


@pytest.mark.parametrize("scale", [1e-26, 1.0, 1e11])
def test_a_bad_sample_is_named(backend, dtype, scale):
    points = scale * random_spd(6, 4, dtype=dtype)
    asymmetric = points[4] + 0.05 * scale * torch.ones(4, 4).triu(1)
    faults = {
        "not finite": [points[4] * torch.nan, points[4] * torch.inf],
        "zero": [0 * points[4]],
        "not symmetric": [asymmetric],
        "not positive definite": [-points[4]],
    }
    for cause, samples in faults.items():
        for sample in samples:
            with pytest.raises(ValueError, match=f"matrix 4 is {cause}"):
                karcher_mean(torch.cat([points[:4], sample[None], points[5:]]))
    assert karcher_mean(points * (1 + 1e-7 * torch.randn_like(points))).isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, -1, 1]}, "weight 1 is negative"),
        ({"weights": [0, 0, 0]}, "sum to zero"),
        ({"weights": [1, 1]}, r"weights must have the shape \(3,\)"),
        ({"dim": 1}, "not a batch axis"),
        ({"method": "newtn"}, "method must be one of"),
        ({"init": torch.eye(3)}, "init must broadcast"),
        ({"init": -torch.eye(2)}, "init is not positive definite"),
        ({"tol": -1}, "tol must not be negative"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        karcher_mean(random_spd(3, 2), **options)


def test_points_off_their_manifold_are_refused():
    points = SpecialOrthogonal().random(4, 3, 3)
    points[2, :, 0] *= -1
    with pytest.raises(ValueError, match="point 2 is a reflection"):
        karcher_mean(points, SpecialOrthogonal())
    with pytest.raises(ValueError, match="point 0 .* is not a real unit vector"):
        karcher_mean(torch.ones(2, 3), Sphere())
    with pytest.raises(ValueError, match="no points"):
        karcher_mean(torch.empty(0, 2, 2))


def test_newton_is_refused_on_stiefel():
    points = torch.eye(4)[:, :2].expand(3, 4, 2)
    with pytest.raises(ValueError, match="not a locally symmetric space"):
        karcher_mean(points, manifolds.Stiefel(), method="newton")


@each_method
def test_a_maximum_or_saddle_is_left(dtype, method):
    angles = torch.arange(6, dtype=dtype) * math.pi / 3
    ring = torch.stack([0.6 * angles.cos(), 0.6 * angles.sin(), torch.full_like(angles, 0.8)], 1)
    north = torch.tensor([0, 0, 1], dtype=dtype)
    for points in (ring, ring[::3]):
        solution = solve_karcher_mean(points, Sphere(), init=-north, method=method)
        assert solution.converged and solution.history[-1] == solution.grad_norm
        assert_near(solution.point, north, 1e-4)


def test_newton_falls_back_where_the_hessian_is_indefinite():
    centre = torch.tensor([0, 0, 1], dtype=F64)
    points = point_cloud(centre, 20, 0.4, Sphere(), seed=0)
    start = Sphere().projx(torch.tensor([0.7, 0, -1], dtype=F64))
    assert_near(karcher_mean(points, Sphere(), init=start), centre, 1e-9)


def test_a_mean_that_is_not_unique_warns(dtype):
    poles = torch.tensor([[0, 0, 1], [0, 0, -1]], dtype=dtype)
    with pytest.warns(ConvergenceWarning, match="not unique"):
        mean = karcher_mean(poles, Sphere())
    assert abs(mean[2]) < 1e-4


def test_equator_points_give_a_pole():
    angles = torch.arange(3, dtype=F64) * 2 * math.pi / 3
    points = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    assert_near(karcher_mean(points, Sphere(), init=points[0]).abs(), [0, 0, 1], 1e-9)


@pytest.mark.parametrize("options", [{}, {"max_iter": 30}, {"step": "lipschitz"}], ids=str)
def test_float32_finds_the_midpoint_of_two_ill_conditioned_points(backend, options):
    x = with_spectrum([[[1, 3e-3, 1e-5]] * 2] * 6, torch.float32).requires_grad_()
    for pair in x:
        wide = pair.double()
        mean, expected = karcher_mean(pair, **options), SPD().geodesic(*wide, 0.5)
        assert mean.dtype == torch.float32 and SPD().dist(mean.double(), expected) < 1e-4
    gradients = [torch.autograd.grad(z.sum(), x)[0] for z in (mean, expected)]
    assert_near(*gradients, 1e-4)


def test_a_mean_that_float32_cannot_hold_warns():
    root = torch.linalg.cholesky(with_spectrum([[1, 1e-3, 2e-6]] * 4))
    x = (root @ random_spd(30, 4, 3, spread=0.1) @ root.mT).float()
    with pytest.warns(UserWarning, match="rounding it to float32 moves it"):
        mean = karcher_mean(x)
    assert_near(mean, karcher_mean(x.double()), eps(torch.float32))
