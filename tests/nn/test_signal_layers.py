"""The layers on signals, against SciPy, pyRiemann and their formulas."""

import copy
import math
import pickle

import numpy as np
import pytest
import scipy.signal
import torch
from torch.autograd import gradcheck

from tests.helpers import F64, assert_near
from tests.laws.subjects import SIGNAL_LAYERS
from torchriem import nn
from torchriem.nn.internal import filtered_covariance, lagged_moments

LABELS = torch.arange(6) % 2
BUILDERS = {
    "CausalFilterBank": lambda: nn.CausalFilterBank([(8, 12), (12, 20)], 64),
    "DelayEmbedding": lambda: nn.DelayEmbedding(3, 2),
    "FilterBank": lambda: nn.FilterBank([(0, 4), (8, 12), (20, 32)], 64),
    "LearnedFilters": lambda: nn.LearnedFilters(3, 2, 5),
    "LocalCovariance": nn.LocalCovariance,
    "Prototypes": lambda: nn.Prototypes(3, 40, 2).fit(trials(), LABELS),
    "RelativeJoints": lambda: nn.RelativeJoints([2], 0, dims=1),
    "TimeBasis": lambda: nn.TimeBasis(3),
    "TimeWindows": lambda: nn.TimeWindows(3, 0.5),
    "Wavelets": lambda: nn.Wavelets(2, 64),
    "Xdawn": lambda: nn.Xdawn(3, 40, 2, 2).fit(trials(), LABELS),
}
each_layer = pytest.mark.parametrize("name", SIGNAL_LAYERS)


def trials(length=40, dtype=F64):
    return torch.randn(6, 3, length, dtype=dtype)


@each_layer
def test_habits(name):
    layer, x = BUILDERS[name](), trials(dtype=torch.float32)
    y = layer(x)
    assert y.real.dtype == torch.float32
    assert_near(y, copy.deepcopy(layer).double()(x.double()), 1e-5)
    assert torch.equal(pickle.loads(pickle.dumps(layer))(x), y)
    assert_near(layer(x.view(2, 3, 3, 40)).flatten(0, 1), y, 1e-6)
    assert_near(torch.vmap(layer)(x), y, 1e-6)
    assert_near(torch.export.export(layer, (x,)).module()(x), y, 1e-6)
    with torch.autocast("cpu"), torch.device("meta"):
        assert torch.equal(layer(x), y)
    assert layer(x[:0]).shape == (0, *y.shape[1:])
    assert layer.to("meta")(x.to("meta")).shape == y.shape


@each_layer
def test_derivatives(name):
    assert gradcheck(BUILDERS[name]().double(), trials()[:1].requires_grad_(), fast_mode=True)


@each_layer
def test_bad_signals_are_named(name):
    layer, x = BUILDERS[name](), trials()
    with pytest.raises(ValueError, match=r"at least \d+ time points, and these have 1"):
        layer(x[..., :1])
    x[4, 1, 7] = torch.nan
    with pytest.raises(ValueError, match="signal 4"):
        layer(x)


@pytest.mark.parametrize(
    ("band", "edges", "kind"),
    [((8, 13), (8, 13), "bandpass"), ((0, 9), 9, "lowpass"), ((20, 64), 20, "highpass")],
)
def test_the_filter_bank_is_sosfiltfilt(band, edges, kind):
    x, bank = trials(700) + 50, nn.FilterBank([band], 128)
    sos = scipy.signal.butter(4, edges, kind, fs=128, output="sos")
    expected = scipy.signal.sosfiltfilt(sos, x.numpy(), padtype="even", padlen=699)
    assert_near(bank(x)[:, 0], expected.copy(), 1e-8)
    assert_near(bank.covariances(x), nn.Covariance()(bank(x)), 0.03)


def test_a_flat_channel_stays_flat():
    x = trials(dtype=torch.float32)
    x[:, 1] = 1234.5678
    assert not BUILDERS["FilterBank"]().covariances(x)[..., 1, :].any()
    assert not BUILDERS["CausalFilterBank"]()(x)[..., 1, :].any()


def test_the_causal_bank_is_sosfilt():
    x = trials(3000)
    order, _ = scipy.signal.cheb2ord((8, 12), (6, 14), 3, 30, fs=100)
    sos = scipy.signal.cheby2(order, 30, (6, 14), "bandpass", output="sos", fs=100)
    expected = scipy.signal.sosfilt(sos, (x - x[..., :1]).numpy())
    assert_near(nn.CausalFilterBank([(8, 12)], 100, dtype=F64)(x)[:, 0], expected, 1e-7)


@pytest.mark.parametrize("kind", [nn.FilterBank, nn.CausalFilterBank])
def test_a_band_above_nyquist_is_named(kind):
    with pytest.raises(ValueError, match=r"30-70 Hz .* Nyquist frequency of 64 Hz"):
        kind([(8, 12), (30, 70)], 128)


def test_embeddings_hold_what_they_promise():
    x = trials(41)
    delayed = nn.DelayEmbedding(3, 4)(x)
    assert torch.equal(delayed[:, :3], x[..., 8:]) and torch.equal(delayed[:, 6:], x[..., :-8])
    moments = nn.TimeBasis(4)(x) @ nn.TimeBasis(4)(x).mT / 41
    assert_near(moments[0, 3:, 3:], torch.eye(4), 1e-12)
    assert_near(
        moments[:, :3, 3:], scipy.fft.dct(x.numpy(), norm="ortho")[..., :4] / 41**0.5, 1e-12
    )
    windows = nn.TimeWindows(2, 0.4)(torch.arange(1000.0)[None])
    assert windows[:, 0, [0, -1]].tolist() == [[0, 624], [375, 999]]


def test_xdawn_agrees_with_pyriemann():
    peer = pytest.importorskip("pyriemann.spatialfilters").Xdawn(2)
    labels = torch.arange(60) % 2
    x = torch.randn(60, 5, 30, dtype=F64) + torch.randn(2, 5, 30, dtype=F64)[labels]
    x = x - x.mean(-1, keepdim=True)
    layer = nn.Xdawn(5, 30, 2, 2, dtype=F64).fit(x, labels)
    theirs = torch.tensor(peer.fit(x.numpy(), labels.numpy()).filters_)
    assert torch.cosine_similarity(layer.weight, theirs).abs().min() > 0.9999
    units = torch.tensor([1e-9, 1, 1e3, 1, 1], dtype=F64)[:, None]
    assert_near(copy.deepcopy(layer).fit(x * units, labels)(x * units).abs(), layer(x).abs(), 1e-8)


def test_prototypes_are_the_class_means_and_must_be_fitted():
    x, layer = trials(), nn.Prototypes(3, 40, 2, dtype=F64)
    with pytest.raises(ValueError, match="call fit"):
        layer(x)
    with pytest.raises(ValueError, match="from 0 to 1"):
        layer.fit(x, LABELS + 1)
    expected = torch.cat([x[::2].mean(0), x[1::2].mean(0), x[0]])
    assert_near(layer.fit(x, LABELS)(x)[0], expected, 1e-14)


@pytest.mark.parametrize("shared", [True, False])
def test_learned_filters_correlate_each_channel(shared):
    x, layer = trials(), nn.LearnedFilters(3, 2, 5, shared=shared, padding=shared, dtype=F64)
    taps = layer.weight[0 if shared else 2, 1].detach().numpy()
    expected = np.correlate(np.pad(x[0, 2], 2 * shared, "reflect"), taps)
    assert_near(layer(x)[0, 1 * 3 + 2], expected, 1e-12)


def test_a_wavelet_answers_to_its_own_frequency():
    layer, times = nn.Wavelets(6, 125), torch.arange(1250) / 125
    tones = (2 * math.pi * layer.octaves.detach().exp2()[:, None, None] * times).sin()
    assert layer(tones).abs().mean((-2, -1)).argmax(1).tolist() == list(range(6))


@pytest.mark.parametrize("taps", [1, 4, 7, 25])
@pytest.mark.parametrize(("channels", "length"), [(1, 25), (3, 101), (22, 26), (50, 60)])
def test_lagged_moments_give_the_covariance_behind_the_filters(taps, channels, length):
    x = torch.randn(5, channels, length, dtype=F64) + 1
    layer = nn.LearnedFilters(channels, 2, taps, dtype=F64)
    mixing = torch.randn(4, 2 * channels, dtype=F64)
    result = filtered_covariance(lagged_moments(x, taps), layer.weight[0], mixing)
    assert_near(result, nn.Covariance()(mixing @ layer(x)), 1e-13)
