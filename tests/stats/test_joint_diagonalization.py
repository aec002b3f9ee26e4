"""Joint diagonalisation, against planted mixings, SciPy and pyRiemann."""

import numpy as np
import pytest
import scipy.linalg
import torch

from tests.helpers import F64, assert_near, random_spd
from torchriem import ConvergenceWarning
from torchriem.stats import joint_diagonalize

KINDS = [torch.float32, F64, torch.complex64, torch.complex128]


def mixed(count, n, dtype=F64, noise=0.0):
    wide = torch.promote_types(dtype, F64)
    mixing = random_spd(n, dtype=wide) @ random_spd(n, dtype=wide)
    roots = torch.diag_embed((torch.randn(count, n, dtype=F64) / 2).exp())
    roots = mixing @ (roots + noise * torch.randn(count, n, n, dtype=wide))
    return mixing, (roots @ roots.mH).to(dtype)


def assert_scaled_permutation(matrix, tolerance):
    sizes = np.abs(np.asarray(matrix))
    assert sorted(sizes.argmax(1)) == list(range(len(sizes)))
    assert (sizes.sum(1) / sizes.max(1)).max() - 1 < tolerance


@pytest.mark.parametrize("kind", KINDS)
def test_a_planted_mixing_is_recovered_in_any_units(kind):
    mixing, x = mixed(6, 7, kind)
    units = 2.0 ** -torch.arange(0, 42, 6)
    x = x * units * units[:, None]
    unmixing, diagonalized = joint_diagonalize(x.numpy())
    assert unmixing.dtype == diagonalized.dtype == kind
    tolerance = 1e4 * torch.finfo(kind).eps + 1e-8
    assert_scaled_permutation((unmixing * units).to(mixing) @ mixing, tolerance)
    assert_near(diagonalized, unmixing @ x @ unmixing.mH, tolerance)
    assert_near(diagonalized.mean(0), np.eye(7), tolerance)
    assert (diagonalized.diagonal(0, 1, 2).real.log().mean(0).diff() > 0).all()


def test_two_matrices_give_their_generalised_eigenvectors():
    opposed = torch.tensor([[[1, 0.5], [0.5, 1]], [[1, -0.5], [-0.5, 1]]])  # I is a saddle
    for x in (random_spd(2, 5), opposed):
        vectors = scipy.linalg.eigh(*x.numpy())[1]
        assert_scaled_permutation(
            joint_diagonalize(x).unmixing.numpy() @ np.linalg.inv(vectors.T), 1e-5
        )


def test_it_agrees_with_pyriemann():
    theirs = pytest.importorskip("pyriemann.geometry.ajd").ajd_pham
    x, weights = mixed(9, 5, noise=0.1)[1].numpy(), np.arange(1.0, 10)
    expected = theirs(x, sample_weight=weights, eps=1e-20, n_iter_max=200)[0]
    found = joint_diagonalize(x, weights=weights).unmixing.numpy()
    assert_scaled_permutation(found @ np.linalg.inv(expected), 1e-7)


@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_it_is_a_minimum_where_no_exact_solution_exists(kind):
    x = random_spd(7, 5, dtype=kind)

    def criterion(b):
        d = b @ x @ b.mH
        return (d.diagonal(0, -2, -1).real.log().sum(-1) - d.slogdet().logabsdet).mean(-1)

    found = joint_diagonalize(x).unmixing.requires_grad_()
    assert torch.autograd.grad(criterion(found), found)[0].abs().max() < 1e-7
    assert (criterion(found + 1e-3 * torch.randn(50, 1, 5, 5, dtype=kind)) > criterion(found)).all()


def test_sources_that_cannot_be_told_apart_are_still_diagonalised():
    mixing = random_spd(4)
    powers = torch.tensor([[1.0, 1, 2, 5], [3, 3, 1, 1], [2, 2, 7, 1]], dtype=F64)
    x = mixing @ powers.diag_embed() @ mixing
    for own in (x, x[:1], x[[0, 0]], x[:, :1, :1]):
        d = joint_diagonalize(own).diagonalized
        assert_near(d, d.diagonal(0, 1, 2).diag_embed(), 1e-8)


def test_weights_count_as_copies_and_batch_axes_are_separate():
    x, counts = random_spd(2, 5, 4), torch.tensor([2, 0, 1, 3, 1])
    found = joint_diagonalize(x, weights=counts, dim=1)
    assert found.diagonalized.shape == x.shape
    for own, unmixing in zip(x, found.unmixing, strict=True):
        assert_near(unmixing, joint_diagonalize(own.repeat_interleave(counts, 0))[0], 1e-7)
    assert joint_diagonalize(x.transpose(0, 1)).diagonalized.shape == (5, 2, 4, 4)


@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_gradients(kind):
    x, weights = mixed(5, 3, kind, noise=0.2)[1], torch.rand(5, dtype=F64) + 1
    assert torch.autograd.gradcheck(
        lambda x, weights: joint_diagonalize((x + x.mH) / 2, weights=weights, tol=1e-12),
        (x.requires_grad_(), weights.requires_grad_()),
        fast_mode=True,
    )


def test_stopping_short_warns():
    with pytest.warns(ConvergenceWarning, match="joint_diagonalize: .* in 1 iterations"):
        joint_diagonalize(random_spd(7, 5), max_iter=1)


def test_nearly_equal_matrices_converge():
    x = random_spd(6, 5, spread=1e-5)
    d = joint_diagonalize(x).diagonalized
    assert d.triu(1).norm() < x.triu(1).norm()
