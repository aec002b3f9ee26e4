"""The fitted steps, against scikit-learn, SciPy, pyRiemann and their own sums."""

import copy

import numpy as np
import pytest
import scipy.signal
import torch
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge

from tests.helpers import F64, assert_near, random_spd
from torchriem import karcher_mean, manifolds, nn
from torchriem.nn.internal import described, rebuilt

LABELS = torch.arange(40) % 2
each_dtype = pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-7), (torch.float32, 2e-3)])


def trials():
    return torch.randn(40, 3, 48, dtype=F64) * (1 + LABELS.view(-1, 1, 1)) + 5


STEPS = {
    "ChannelScale": (nn.ChannelScale, lambda: random_spd(40, 3)),
    "ChannelScale, shared": (lambda: nn.ChannelScale(shared=True), lambda: random_spd(40, 3)),
    "ChannelScale, signals": (lambda: nn.ChannelScale(signals=True), trials),
    "Recenter": (nn.Recenter, lambda: random_spd(40, 3, dtype=torch.complex128)),
    "Recenter, signals": (lambda: nn.Recenter(covariance=nn.Covariance()), trials),
    "TangentSpace": (nn.TangentSpace, lambda: random_spd(80, 3).view(40, 2, 3, 3)),
    "TangentSpace, flat": (lambda: nn.TangentSpace("log-cholesky"), lambda: random_spd(40, 3)),
    "FeatureScale": (nn.FeatureScale, trials),
    "KernelRidgeHead": (nn.KernelRidgeHead, lambda: trials()[..., 0]),
    "KernelRidgeHead, kernel": (lambda: nn.KernelRidgeHead("laplacian"), lambda: trials()[..., 0]),
    "Population": (lambda: nn.Population(2), lambda: trials()[..., 0]),
    "FewShot": (lambda: nn.FewShot(nn.Rescale(2.0)), lambda: trials()[:, :2, 0]),
    "Components": (lambda: nn.Components(2), trials),
    "Waveform": (lambda: nn.Waveform(4), trials),
    "SpatioTemporalFilters": (lambda: nn.SpatioTemporalFilters(3, 2, 3), trials),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_an_ordinary_module_once_fitted(name, monkeypatch):
    monkeypatch.setattr("torchriem.nn._front_end._STEPS", 3)
    build, x = STEPS[name][0], STEPS[name][1]()
    with pytest.raises(ValueError, match="is not fitted"):
        build()(x)
    step = build()
    assert step.fit(x, LABELS) is step
    for loaded in (build().double(), rebuilt(described(step)).double()):
        loaded.load_state_dict(step.state_dict())
        assert torch.equal(loaded(x), step(x))
    assert torch.autograd.gradcheck(step, x[:2].clone().requires_grad_(), fast_mode=True)
    single = x.to(torch.complex64 if x.is_complex() else torch.float32)
    assert step(single).real.dtype == torch.float32
    assert_near(step(single), step(x), 1e-3)
    if name != "ChannelScale, shared":
        with pytest.raises(ValueError, match="another shape|takes signals"):
            step(x[:, :1, :1] if x.shape[-1] == x.shape[-2] and x.ndim == 3 else x[:, :1])


@pytest.mark.parametrize("weight", [torch.ones(3), -torch.ones(40), torch.zeros(40)])
def test_bad_weights_are_refused(weight):
    with pytest.raises(ValueError, match="weight must hold one finite number"):
        nn.Recenter().fit(random_spd(40, 3), weight=weight)


def test_channel_scale_removes_units_and_ignores_artefacts_and_dead_channels():
    x, units = random_spd(40, 3), torch.tensor([1e-13, 1, 1e4], dtype=F64)
    mixed = x * units * units[:, None]
    assert_near(nn.ChannelScale().fit(mixed)(mixed), nn.ChannelScale().fit(x)(x), 1e-12)
    spoilt = x.clone()
    spoilt[0] *= 1e6
    spoilt[:, 2], spoilt[..., 2] = 0, 0
    step = nn.ChannelScale().fit(spoilt)
    assert (step.scale[:2] < 1.2 * nn.ChannelScale().fit(x).scale[:2]).all()
    assert not step(x)[:, 2].any()


def test_shrinkage_is_scikit_learns_and_can_spare_definite_matrices():
    from sklearn.covariance import shrunk_covariance

    x = random_spd(5, 4)
    assert_near(nn.Shrinkage(0.2)(x), shrunk_covariance(x.numpy(), 0.2), 1e-12)
    x[1] = 1
    shrunk = nn.Shrinkage(0, if_singular=0.1)(x)
    assert_near(shrunk[[0, 2]], x[[0, 2]], 1e-15)
    assert_near(shrunk[1], shrunk_covariance(x[1].numpy(), 0.1), 1e-12)


@each_dtype
def test_tangent_space_is_pyriemanns(dtype, tol):
    peer = pytest.importorskip("pyriemann.tangentspace").TangentSpace()
    x, weight = random_spd(30, 4), torch.rand(20, dtype=F64)
    ours = nn.TangentSpace().fit(x[:20].to(dtype), weight=weight)
    peer.fit(x[:20].numpy(), sample_weight=weight.numpy())
    assert_near(ours(x[20:].to(dtype)), peer.transform(x[20:].numpy()), tol)


@pytest.mark.parametrize(
    ("metric", "manifold"),
    [
        ("affine", manifolds.SPD()),
        ("log-euclidean", manifolds.LogEuclideanSPD()),
        ("log-cholesky", manifolds.LogCholesky()),
    ],
)
def test_a_tangent_vector_is_as_long_as_the_distance_from_the_mean(metric, manifold):
    x = random_spd(20, 4)
    lengths = nn.TangentSpace(metric).fit(x)(x).norm(dim=1)
    assert_near(lengths, manifold.dist(karcher_mean(x, manifold), x), 1e-7)


@pytest.mark.parametrize("restore", [False, True])
def test_adapting_carries_a_new_mean_to_the_identity_or_to_the_training_mean(restore):
    x, new = random_spd(20, 3), 9 * random_spd(20, 3)
    step = nn.Recenter(restore=restore).fit(x)
    before = step(x)
    wanted = karcher_mean(x) if restore else torch.eye(3)
    assert_near(karcher_mean(step.adapt(x / 2).adapt(new)(new)), wanted, 1e-7)
    assert torch.equal(step(x), before) and torch.equal(before, x) == restore


@each_dtype
@pytest.mark.parametrize("width", [4, 60])
def test_the_linear_head_is_scikit_learns_ridge(width, dtype, tol):
    x, y, weight = 3 + torch.randn(50, width, dtype=F64), torch.randn(40, 2), 0.1 + torch.rand(40)
    head = nn.KernelRidgeHead("linear", 2.5).fit(x[:40].to(dtype), y, weight=weight)
    peer = Ridge(2.5).fit(x[:40].numpy(), y.double().numpy(), weight.double().numpy())
    assert_near(head(x[40:].to(dtype)), peer.predict(x[40:].numpy()), tol)
    assert not head.centres.numel()


@pytest.mark.parametrize(("landmarks", "tol"), [(40, 1e-7), (39, 0.1)])
def test_the_gaussian_head_is_kernel_ridge(landmarks, tol):
    x, y = 7 * torch.randn(50, 2, dtype=F64), torch.randn(40, 1, dtype=F64)
    head = nn.KernelRidgeHead("gaussian", 0.3, landmarks=landmarks).fit(x[:40], y)
    spread = x[:40].var(0, correction=0).sum()
    gram = 1 + (-torch.cdist(x, x[:40]).square() / (2 * spread)).exp().numpy()
    peer = KernelRidge(0.3, kernel="precomputed").fit(gram[:40], (y - y.mean()).numpy())
    assert_near(head(x[40:]) - y.mean(), peer.predict(gram[40:]), tol)


def test_a_pipeline_is_fitted_from_the_sums_of_batches():
    x = random_spd(40, 3, spread=0.3)
    heads = nn.Ensemble([nn.KernelRidgeHead(penalty=p, outputs=2) for p in (0.1, 10)])
    whole = nn.Pipeline(nn.ChannelScale(shared=True), nn.TangentSpace(), nn.FeatureScale(), heads)
    summed, passes = copy.deepcopy(whole), 0
    while not summed.is_fitted:
        rows = torch.arange(40).split(15)
        parts = [summed.sums(x[own], LABELS[own], torch.ones(len(own))) for own in rows]
        summed.finish({key: sum(part[key] for part in parts) for key in parts[0]})
        passes += 1
    assert passes == 5
    assert_near(summed(x), whole.fit(x, LABELS)(x), 1e-3)


def test_a_pipeline_takes_trials_of_unequal_length_and_leaves_batch_norm_alone():
    x = [trial[:, : 40 + k % 3] for k, trial in enumerate(trials())]
    norm = nn.SPDBatchNorm(2, dtype=F64)
    steps = nn.Components(2), nn.Covariance(), norm, nn.TangentSpace(), nn.KernelRidgeHead()
    model = nn.Pipeline(*steps)
    outputs = model.fit_transform(x, LABELS)
    assert outputs.argmax(1).equal(LABELS) and model.training and not norm.num_batches_tracked
    assert_near(model.eval()(x[4][None]), outputs[4:5], 1e-9)


def test_an_ensemble_averages_outputs_or_probabilities():
    x, members = torch.randn(5, 3), [nn.Rescale(1.0), nn.Rescale(-2.0)]
    assert_near(nn.Ensemble(members, [3, 1])(x), x / 4, 1e-6)
    mixture = nn.Ensemble(members, average="probabilities")(x).exp()
    assert_near(mixture, (x.softmax(1) + (-2 * x).softmax(1)) / 2, 1e-6)
    with pytest.raises(ValueError, match="one number for each member"):
        nn.Ensemble(members, [1])


def test_training_with_domains_removes_each_ones_gain():
    domains = torch.arange(40) // 10
    x = nn.Covariance()(trials()) * 100.0 ** domains.view(-1, 1, 1)
    model = nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead())
    model.fit(x[:30], LABELS[:30], domains=domains[:30])
    assert nn.DomainAdaptation(model, [1, 1])(x, domains).argmax(1).equal(LABELS)
    assert model.adapt(x[30:])(x[30:]).argmax(1).equal(LABELS[30:])
    assert not model(x[30:]).argmax(1).equal(LABELS[30:])


def test_one_artefact_hardly_moves_a_domains_mean_features():
    x = torch.randn(60, 8)
    step, spoilt = nn.FeatureScale(adapts=True).fit(x), x.clone()
    spoilt[0] *= 1e4
    assert (step.adapt(spoilt).mean - step.adapt(x).mean).norm() < 0.3
    assert_near(step.adapt(x).mean, x.mean(0), 1e-6)


def test_bands_before_a_covariance_are_scipys():
    x, bands = trials(), [(8, 9), (10, 25)]
    filters = [scipy.signal.butter(4, band, "bandpass", fs=64, output="sos") for band in bands]
    rows = [scipy.signal.sosfiltfilt(f, x[0].numpy(), padtype="even", padlen=47) for f in filters]
    assert_near(nn.AsCovariance(bands=bands, sfreq=64)(x)[0], np.cov(np.concatenate(rows)), 1e-9)


def test_a_domain_can_be_centred_on_its_plain_mean():
    x = torch.randn(40, 3, dtype=F64)
    x[0] *= 1000
    step = nn.FeatureScale(adapts=True, robust=False).fit(x[1:])
    assert_near(step.adapt(x).mean, x.mean(0), 1e-9)


def test_a_module_that_opts_out_is_not_adapted():
    inner = nn.Pipeline(nn.Recenter()).fit(random_spd(40, 3))
    outer, x = nn.Pipeline(inner), 100 * random_spd(40, 3)
    assert outer.adapt(x)[0] is not inner
    inner.adapts = False
    assert outer.adapt(x)[0] is inner


@pytest.mark.parametrize("build", [lambda: nn.Xdawn(3, 48, 2, 1).double(), nn.FeatureScale])
def test_a_weight_is_a_repeat(build):
    x, counts = trials(), torch.arange(40) % 3
    repeated = build().fit(x.repeat_interleave(counts, 0).numpy(), LABELS.repeat_interleave(counts))
    assert_near(build().fit(x, LABELS, weight=counts)(x), repeated(x), 1e-9)


def test_fit_refuses_nan_and_works_in_inference_mode():
    x = random_spd(40, 3)
    with pytest.raises(ValueError, match="NaN"):
        nn.FeatureScale().fit(x * torch.nan)
    with torch.inference_mode():
        model = nn.Pipeline(nn.Shrinkage(0.1).fit(x), nn.TangentSpace(), nn.KernelRidgeHead())
        model.fit(x, LABELS)
    model(x.requires_grad_()).sum().backward()
    assert x.grad.isfinite().all() and model[-1].weight.grad.any()
