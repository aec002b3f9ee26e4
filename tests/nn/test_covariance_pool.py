"""CovariancePool, against SciPy's logarithm, scikit-learn's axes and finite differences."""

import copy
import io

import numpy as np
import pytest
import scipy.linalg
import torch
from sklearn.decomposition import PCA
from torch.autograd import gradcheck, gradgradcheck
from torch.func import functional_call, grad, vmap

from tests.helpers import F64, assert_near
from torchriem import federated, nn
from torchriem.nn.internal import described, rebuilt
from torchriem.optim import RiemannianAdam

each_dtype = pytest.mark.parametrize(("dtype", "tol"), [(F64, 1e-10), (torch.float32, 1e-4)])
each_half = pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])


def token_pool(size=4, dtype=F64, **options):
    return nn.CovariancePool(6, size, tokens=True, dtype=dtype, **options)


def tokens(count=3, length=9, dtype=F64):
    return (2 + torch.randn(count, length, 6, dtype=dtype)) * torch.arange(1, 7)


def padded(dtype=F64, length=9):
    """Tokens with NaN and infinity in their padding, which is on either side, and their mask."""
    x, mask = tokens(3, length, dtype), torch.ones(3, length, dtype=torch.bool)
    mask[1, 1:], mask[2, :2] = False, False
    x[1, 1:], x[2, :2] = torch.nan, torch.inf
    return x, mask


def reference(pool, samples):
    weight, centre, gain = (t.detach().numpy() for t in (pool.weight, pool.centre, pool.gain))
    features = []
    for sample in samples:
        z = (sample.detach().numpy() + np.zeros(1) - centre) @ weight.T * gain
        power = np.mean(abs(z) ** 2, 1, keepdims=True)
        v = np.c_[z / np.sqrt(power + (power.mean() / 100 or 1)), np.ones(len(z))]
        log = scipy.linalg.logm(v.T @ v.conj() / len(v) + pool.ridge * np.eye(v.shape[1]))
        log = log * np.where(np.eye(len(log)), 1, 2**0.5)
        imaginary = log.imag[np.triu_indices(len(log), 1)] if np.iscomplexobj(v) else []
        features.append(np.r_[log.real[np.triu_indices(len(log))], imaginary])
    return np.stack(features)


@pytest.mark.parametrize(
    ("dtype", "tol"), [(F64, 1e-10), (torch.float32, 1e-4), (torch.complex128, 1e-10)]
)
@pytest.mark.parametrize("length", [1, 2, 5, 30])
@pytest.mark.parametrize("fitted", [False, True])
def test_values_are_scipys(dtype, tol, length, fitted):
    pool, x = token_pool(dtype=dtype, ridge=0.2), tokens(3, length, dtype)
    if fitted:
        pool.fit(tokens(10, dtype=dtype))
    assert pool(x).shape == (3, pool.out_features) and pool(x).dtype == dtype.to_real()
    assert_near(pool(x), reference(pool, x), tol)


@pytest.mark.parametrize("positions", [(6,), (3, 4), (2, 3, 4), (1, 1)])
def test_maps_are_tokens_with_the_channels_first(positions):
    x, mask = torch.randn(3, 6, *positions, dtype=F64), torch.rand(3, *positions) < 0.6
    mask.view(3, -1)[:, 0] = True
    pool, twin = nn.CovariancePool(6, 4, dtype=F64).fit(x, mask=mask), token_pool()
    twin.load_state_dict(pool.state_dict())
    samples = [sample[kept] for sample, kept in zip(x.movedim(1, -1), mask, strict=True)]
    assert_near(pool(x, mask=mask), reference(pool, samples), 1e-10)
    assert_near(twin(x.movedim(1, -1), mask=mask), pool(x, mask=mask), 1e-12)


@each_dtype
@pytest.mark.parametrize("kind", [torch.bool, torch.int64, torch.float32])
@pytest.mark.parametrize("length", [3, 9])
def test_padding_changes_no_value_and_no_gradient(dtype, tol, kind, length):
    pool, (x, mask) = token_pool(dtype=dtype).fit(tokens()), padded(dtype, length)
    inputs = x.requires_grad_(), pool.weight
    together = pool(x, mask=mask.to(kind))
    alone = torch.cat([pool(sample[kept][None]) for sample, kept in zip(x, mask, strict=True)])
    assert_near(together, alone, tol)
    got, wanted = (torch.autograd.grad(y.sin().sum(), inputs) for y in (together, alone))
    assert not got[0][~mask].any()
    for ours, theirs in zip(got, wanted, strict=True):
        assert_near(ours, theirs, tol)


@pytest.mark.parametrize("case", ["one token", "few tokens", "equal tokens", "dead", "isotropic"])
def test_derivatives_at_tied_eigenvalues(case):
    x = {
        "one token": tokens(1, 1),
        "few tokens": tokens(1, 2),
        "equal tokens": tokens(1, 1).repeat(1, 8, 1),
        "dead": tokens(1) * torch.tensor([1, 1, 0, 0, 0, 0]),
        "isotropic": torch.cat([torch.eye(6), -torch.eye(6)]).double()[None],
    }[case]
    pool = token_pool()
    inputs = x.requires_grad_(), pool.weight

    def call(x, weight):
        return functional_call(pool, {"weight": weight}, x)

    assert gradcheck(call, inputs, check_forward_ad=True)
    assert gradgradcheck(call, inputs, fast_mode=True)
    single = x.detach().float().requires_grad_()
    got, wanted = (torch.autograd.grad(pool(z).sin().sum(), z)[0] for z in (single, x))
    assert_near(got, wanted, 1e-3)


@pytest.mark.parametrize("scale", [1e-30, 1e-4, 1e4, 1e30])
def test_units_do_not_matter(scale):
    pool, x = token_pool(dtype=torch.float32), tokens(dtype=torch.float32)
    assert_near(pool(scale * x), pool(x), 1e-4)
    assert_near(copy.deepcopy(pool).fit(scale * x)(scale * x), pool.fit(x)(x), 1e-4)


@pytest.mark.parametrize("length", [2, 9])
def test_a_sample_of_zeros_is_finite(length, dtype):
    pool, x = token_pool(dtype=dtype), torch.zeros(2, length, 6, dtype=dtype, requires_grad=True)
    pool(x).sum().backward()
    assert x.grad.isfinite().all() and pool.weight.grad.isfinite().all()
    assert_near(pool(x), reference(pool, x), 1e-5)


@pytest.mark.parametrize("faintness", [0, 1e-12])
def test_a_faint_token_has_a_moderate_gradient(faintness):
    pool, x = token_pool(), tokens(1)
    x[0, 0] *= faintness
    assert gradcheck(pool, x.requires_grad_())
    assert torch.autograd.grad(pool(x).sum(), x)[0].abs().max() < 10


@pytest.mark.parametrize("whitening", [0, 0.5, 1])
def test_fit_finds_scikit_learns_axes(whitening):
    x, pool = tokens(20), token_pool(whitening=whitening)
    optimizer = torch.optim.SGD(pool.parameters(), 0.1)
    assert not pool.is_fitted and pool.fit(x) is pool and pool.is_fitted
    assert optimizer.param_groups[0]["params"][0] is pool.weight
    peer = PCA(4).fit(x.flatten(0, 1).numpy())
    assert_near(pool.weight, peer.components_, 1e-9)
    assert_near(pool.centre, peer.mean_, 1e-12)
    shares = peer.explained_variance_ / peer.explained_variance_[0]
    assert_near(pool.gain, shares ** (-whitening / 2), 1e-9)


def test_fitted_complex_axes_are_uncorrelated():
    x = tokens(20, dtype=torch.complex128)
    pool = token_pool(dtype=x.dtype, whitening=1).fit(x)
    z = ((x.flatten(0, 1) - pool.centre) @ pool.weight.T * pool.gain).detach()
    assert_near(z.mH @ z / z[:, 0].norm() ** 2, torch.eye(4), 1e-10)


def test_fit_takes_masks_weights_lists_and_batches(monkeypatch):
    monkeypatch.setattr("torchriem.nn._batches._MOST_ROWS", 2)
    (x, mask), weight = padded(), torch.tensor([2.0, 1.0, 1.0])
    samples = [sample[kept] for sample, kept in zip(x, mask, strict=True)]
    wanted = token_pool().fit([samples[0], *samples]).state_dict()
    summed = token_pool()
    parts = [summed.sums(x[k], None, weight[k], mask=mask[k]) for k in ([0], [1, 2], [])]
    summed.finish({key: sum(part[key] for part in parts) for key in parts[0]})
    x, mask = torch.cat([x, x[:1] * torch.nan]), torch.cat([mask, ~mask[:1]])
    whole = token_pool().fit(x.numpy(), weight=[2, 1, 1, 0], mask=mask.long().numpy())
    for pool in (summed, whole):
        torch.testing.assert_close(pool.state_dict(), wanted)


@pytest.mark.parametrize("case", ["dead", "one token", "zeros", "constant"])
def test_a_fit_on_too_little_still_serves_other_samples(case):
    x = {
        "dead": tokens() * torch.tensor([1, 1, 0, 0, 0, 0]),
        "one token": tokens(1, 1),
        "zeros": 0 * tokens(),
        "constant": 0 * tokens() + 0.1,
    }[case].float()
    pool, other = token_pool(dtype=torch.float32).fit(x), tokens(dtype=torch.float32)
    assert pool(x).isfinite().all() and 1 <= pool.gain.min() <= pool.gain.max() < 10.1
    assert_near(pool(other), reference(pool, other), 1e-4)


def textures(count):
    """Maps (count, 6, 30) whose classes differ in a correlation, and not in their means."""
    x, y = torch.randn(count, 6, 30), torch.arange(count) % 2
    x[:, 1] = x[:, 0] * (2 * y[:, None] - 1)
    return x, y


@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.Adam, RiemannianAdam])
@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_it_trains_with_no_fit(kind, scale):
    pool, (x, y), (new, labels) = nn.CovariancePool(6, 3), textures(40), textures(40)
    model = torch.nn.Sequential(pool, torch.nn.Linear(pool.out_features, 2))
    optimizer = kind(model.parameters(), 0.2 if kind is torch.optim.SGD else 0.05)
    for _ in range(40):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(scale * x), y).backward()
        optimizer.step()
    assert model(scale * new).argmax(1).equal(labels)


@pytest.mark.integration
def test_a_federation_fits_it_as_one_machine_would():
    network = nn.Pipeline(nn.CovariancePool(6, 3), nn.KernelRidgeHead())
    (x, y), new = (part.numpy() for part in textures(45)), textures(10)[0].numpy()
    clients = [(x[rows], y[rows]) for rows in np.split(np.arange(45), 3)]
    shared, pooled = (federated.fit(parts, model=network) for parts in (clients, [(x, y)]))
    assert shared.network[0].is_fitted
    assert_near(shared.network[0].weight, pooled.network[0].weight, 1e-4)
    assert_near(shared.predict_proba(new), pooled.predict_proba(new), 1e-4)


@each_half
def test_half_precision_suits_the_next_layer(half):
    pool, x = token_pool(dtype=torch.float32), (100 * tokens()).to(half).requires_grad_()
    head, wanted = torch.nn.Linear(pool.out_features, 2, dtype=half), pool.fit(x)(x.float())
    assert torch.equal(pool(x), wanted.to(half))
    with torch.autocast("cpu", half):
        assert torch.equal(pool(x), wanted) and head(pool(x)).dtype == half
    for cast in (copy.deepcopy(pool).to(half), token_pool(dtype=half).fit(x)):
        assert_near(cast(x), wanted, 0.05)
        gradients = torch.autograd.grad(head(cast(x)).sum(), (x, cast.weight))
        assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


def test_a_stored_state_keeps_the_fit_and_must_have_the_same_sizes():
    x, pool = tokens(), token_pool(ridge=0.3).fit(tokens())
    loaded = rebuilt(described(pool)).double()
    loaded.load_state_dict(pool.state_dict())
    assert loaded.is_fitted and torch.equal(loaded(x), pool(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        token_pool(3).load_state_dict(pool.state_dict())


def test_a_fit_in_inference_mode_leaves_it_trainable():
    pool = token_pool()
    with torch.inference_mode():
        pool.fit(tokens())
    pool(tokens()).sum().backward()
    assert pool.weight.grad.any()


def test_gradients_of_each_sample():
    pool, (x, mask) = token_pool(), padded()
    each = vmap(grad(lambda x, mask: pool(x[None], mask[None]).sin().sum()))(x, mask)
    assert_near(each, torch.autograd.grad(pool(x.requires_grad_(), mask).sin().sum(), x)[0], 1e-10)


@pytest.mark.integration
def test_it_compiles_to_one_graph_and_exports_with_dynamic_sizes():
    pool, buffer = token_pool().fit(tokens()), io.BytesIO()
    sizes = {0: torch.export.Dim("batch"), 1: torch.export.Dim("length")}
    torch.export.save(torch.export.export(pool, padded(), dynamic_shapes=(sizes, sizes)), buffer)
    buffer.seek(0)
    compiled = torch.compile(pool, fullgraph=True, backend="aot_eager")
    for module in (torch.export.load(buffer).module(), compiled):
        for x, mask in (padded(), [part[1:] for part in padded(length=3)]):
            got, wanted = module(x.requires_grad_(), mask), pool(x, mask)
            assert_near(got, wanted, 1e-10)
            assert_near(*(torch.autograd.grad(y.sin().sum(), x)[0] for y in (got, wanted)), 1e-9)
        with pytest.raises(ValueError, match="not finite"):
            module(tokens(), torch.zeros(3, 9, dtype=torch.bool))


@pytest.mark.parametrize("method", ["forward", "fit"])
@pytest.mark.parametrize(
    ("x", "mask", "message"),
    [
        (torch.ones(2, 6, 5), None, r"has tokens=True, and gets \(2, 6, 5\)"),
        (torch.ones(2, 5, 1), None, "takes maps"),
        (torch.ones(2, 6), None, "takes maps"),
        (torch.ones(2, 0, 6), None, "at least one position"),
        (torch.ones(2, 3, 6) * 1j, None, "complex dtype"),
        (torch.ones(2, 3, 6) * torch.nan, None, "NaN"),
        (torch.ones(2, 3, 6), torch.ones(2, 1), r"needs a mask \(2, 3\)"),
        (torch.ones(2, 3, 6), torch.ones(1, 3), "mask"),
        (torch.ones(2, 3, 6), torch.full((2, 3), -1e4), "True or 1 for a token"),
        (torch.ones(2, 3, 6), torch.tensor([[1, 0, 0], [0, 0, 0]]), "sample 1 has all its"),
    ],
)
def test_bad_input_is_explained(method, x, mask, message):
    pool = token_pool()
    before = copy.deepcopy(pool.state_dict())
    with pytest.raises(ValueError, match=message):
        getattr(pool, method)(x, mask=mask)
    torch.testing.assert_close(pool.state_dict(), before)


@pytest.mark.parametrize("option", [{"size": 0}, {"size": 7}, {"ridge": 0}, {"whitening": 2}])
def test_bad_arguments_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        token_pool(**option)


def test_an_unfitted_pool_trains_inside_a_plain_network():
    from tests.layouts import signals
    from torchriem import SPDClassifier

    y = np.arange(40) % 2
    network = torch.nn.Sequential(nn.CovariancePool(4, 3), torch.nn.Linear(10, 2))
    assert SPDClassifier(network, epochs=30, lr=0.05).fit(signals(y), y).score(signals(y), y) > 0.9
