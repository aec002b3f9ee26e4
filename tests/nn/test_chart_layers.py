"""The layers of ChartNet, against NumPy, SciPy and scikit-learn."""

import numpy as np
import pytest
import scipy.special
import torch
from sklearn.linear_model import Ridge
from torch.autograd import gradcheck
from torch.func import functional_call

from tests.helpers import F64, assert_near, random_spd
from torchriem import nn
from torchriem.optim import RiemannianAdam

each_dtype = pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-8), (torch.float32, 1e-4)])
each_field = pytest.mark.parametrize("field", [F64, torch.complex128])


def triangle(matrix):
    return nn.Vectorize()(torch.tensor(matrix))


@each_dtype
def test_local_covariances_are_the_moments_of_each_stretch(dtype, tol):
    x = np.random.default_rng(0).normal(2, 1, (2, 3, 12))
    z = np.concatenate([x, np.gradient(x, 1 / 11, axis=-1), np.ones((2, 1, 12))], 1)
    expected = np.stack([w @ w.mT / w.shape[-1] for w in (z, *np.split(z, 3, -1))], 1)
    assert_near(nn.LocalCovariance()(torch.tensor(x, dtype=dtype)), expected, tol)
    halves = nn.LocalCovariance(2, velocity=False, centre="window")(torch.tensor(x, dtype=dtype))
    assert_near(halves[1, 1], np.cov(x[1, :, 6:], bias=True), tol)


def test_local_covariances_of_one_movement_agree_at_any_length():
    def moments(length):
        times = (torch.arange(length, dtype=F64) + 0.5) / length
        return nn.LocalCovariance()(torch.stack([times.sin(), times.square()])[None])

    assert_near(moments(100), moments(301), 0.02)


def test_centring_on_the_trial_removes_its_place_and_keeps_the_stretches_means():
    x, layer = torch.randn(2, 3, 20, dtype=F64), nn.LocalCovariance(centre="trial")
    assert_near(layer(x + 7), layer(x), 1e-12)
    assert layer(x)[:, 0, :3, -1].abs().max() < 1e-12 < layer(x)[:, 1, :3, -1].abs().min()


def test_each_group_of_channels_has_its_own_parts():
    x, groups = torch.randn(2, 5, 20, dtype=torch.complex64), [[0, 1], [4, 1]]
    expected = torch.cat([nn.LocalCovariance()(x[:, group]) for group in groups], 1)
    assert_near(nn.LocalCovariance(groups=groups)(x), expected, 1e-6)
    with pytest.raises(ValueError, match="names the channel 4, but there are 3"):
        nn.LocalCovariance(groups=groups)(x[:, :3])


@pytest.mark.parametrize(
    "options",
    [{"windows": ()}, {"windows": (1, 0)}, {"centre": "yes"}, {"groups": [[0], [1, 2]]},
     {"groups": [[-1]]}, {"groups": []}],
)  # fmt: skip
def test_bad_parts_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        nn.LocalCovariance(**options)


@each_field
@pytest.mark.parametrize("count", [3, 40])  # a large batch takes another product
def test_a_wide_block_is_the_logarithm_behind_each_frame(field, count):
    x, layer = random_spd(count, 5, dtype=field), nn.WideBiMap(5, (1, 3, 5), 36, dtype=field)
    parts = []
    for bimap in layer.maps:
        frames = bimap.weight.detach().numpy()
        values, axes = np.linalg.eigh(frames.conj().mT @ x[2].numpy() @ frames)
        part = triangle(axes * np.log(values)[:, None] @ axes.conj().mT).flatten()
        parts.append(part / len(part) ** 0.5)
    assert [bimap.out_features for bimap in layer.maps] == [1, 3]
    assert layer(x).shape == (count, layer.out_features)
    assert_near(layer(x)[2], torch.cat(parts), 1e-9)


def test_a_wide_block_separates_what_the_tangent_space_cannot():
    y, signs = torch.arange(200) % 2, torch.randn(200).sign()
    logs = 0.1 * torch.randn(200, 3) + (y * signs).outer(torch.tensor([2.0, -2, 0]))
    x = logs.exp().diag_embed()

    def accuracy(chart):
        model = nn.Pipeline(chart, nn.FeatureScale(), nn.KernelRidgeHead(penalty=0.1))
        return (model.fit(x[:100], y[:100])(x[100:]).argmax(1) == y[100:]).float().mean()

    assert accuracy(nn.TangentSpace()) < 0.85 and accuracy(nn.WideBiMap(3)) == 1


def test_real_frames_refuse_complex_matrices():
    with pytest.raises(ValueError, match="needs a complex dtype"):
        nn.WideBiMap(3)(random_spd(2, 3, dtype=torch.complex64))


@each_dtype
@pytest.mark.parametrize("power", [0, 1e-9, -0.5, 0.3, 1])
def test_a_power_chart_is_scipys(power, dtype, tol):
    x, s = random_spd(2, 4).numpy()
    layer = nn.PowerChart(4, power, dtype=dtype)
    layer.whitener.data.copy_(torch.tensor(s))
    values, axes = np.linalg.eigh(s @ x @ s)
    expected = triangle(axes * scipy.special.boxcox(values, power) @ axes.T)
    assert_near(layer(torch.tensor(x, dtype=dtype)), expected, 10 * tol)
    with torch.no_grad():
        assert_near(layer(torch.tensor(x, dtype=dtype)), expected, 10 * tol)


@each_field
@pytest.mark.parametrize("power", [0.0, 0.5])
def test_a_power_charts_gradient_holds_at_zero_and_at_ties(power, field):
    layer = nn.PowerChart(3, bands=2, dtype=field)
    x = torch.stack([2 * torch.eye(3, dtype=field), random_spd(1, 3, dtype=field)[0]])

    def chart(whitener, exponent):
        return functional_call(layer, {"whitener": whitener, "exponent": exponent}, x)

    start = layer.whitener.detach(), torch.tensor(power, dtype=F64)
    assert gradcheck(chart, [value.clone().requires_grad_() for value in start], fast_mode=True)
    with pytest.raises(ValueError, match="takes 2 matrices a sample"):
        layer(x[:1])


def test_a_power_chart_learns_the_power_behind_the_targets():
    x = random_spd(50, 3)
    layer, wanted = nn.PowerChart(3, dtype=F64), nn.PowerChart(3, 0.4, dtype=F64)(x).detach()
    optimizer = RiemannianAdam(layer.parameters(), 0.02)
    for _ in range(150):
        optimizer.zero_grad()
        (layer(x) - wanted).square().mean().backward()
        optimizer.step()
    assert abs(layer.exponent - 0.4) < 0.01


@each_dtype
@pytest.mark.parametrize("count", [20, 200])  # fewer samples than features, and more
def test_a_random_feature_head_is_ridge_on_cosines_and_the_input(count, dtype, tol):
    x, y, weight = torch.randn(count, 3, dtype=dtype), torch.randn(count, 2), torch.rand(count)
    head = nn.RandomFeatureHead(3, "narrow gaussian", 0.5, width=40, skip=0.25, seed=3)
    hidden = torch.cat([nn.RandomFeatures(3, 40, "narrow gaussian", 3)(x), x / 2], 1).double()
    expected = Ridge(0.5).fit(hidden, y.double(), weight.double()).predict(hidden)
    # With few samples the intercept has a small penalty too.
    assert_near(head.fit(x, y, weight=weight)(x), expected, 0.02 if count < 43 else 1e-5 + tol)
    assert all(count not in value.shape for value in head.state_dict().values())
    head(x).sum().backward()
    assert head.frequencies.grad.abs().max() > 0
    with pytest.raises(ValueError, match=r"takes features \(N, 3\)"):
        head(x[:, :2])


def test_a_random_feature_head_is_solved_from_sums():
    x, y, ones = torch.randn(90, 3, dtype=F64), torch.arange(90) % 3, torch.ones(45, dtype=F64)
    whole, summed = (nn.RandomFeatureHead(3, width=30).double() for _ in range(2))
    a, b = summed.sums(x[:45], y[:45], ones), summed.sums(x[45:], y[45:], ones)
    summed.finish({key: a[key] + b[key] for key in a})
    assert_near(summed(x), whole.fit(x, y)(x), 1e-9)


def test_relative_joints_do_not_depend_on_where_the_skeleton_stands():
    points = torch.randn(2, 4, 3, 9, dtype=F64)
    moved = (points + torch.randn(2, 1, 3, 1)).flatten(1, 2)
    path = points[:, 1] - points[:, 1].mean(-1, keepdim=True)
    expected = torch.cat([points[:, 3] - points[:, 1], points[:, 0] - points[:, 1], path], 1)
    assert_near(nn.RelativeJoints([3, 0], 1)(moved), expected, 1e-12)
    assert_near(nn.RelativeJoints([3, 0], 1, apart=True)(moved)[:, 1], expected[:, 3:], 1e-12)
    with pytest.raises(ValueError, match="at least 4 joints, and gets 11"):
        nn.RelativeJoints([3], 1)(moved[:, 1:])
