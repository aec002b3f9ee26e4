import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import F64, assert_near, eps, random_spd, with_spectrum
from torchriem import linalg

SPECTRA = {
    "clustered": lambda n: 1 + 1e-7 * torch.randn(n, dtype=F64) + (torch.arange(n) % 2),
    "tied": lambda n: (torch.arange(n) % 3).double(),
    "graded": lambda n: torch.logspace(0, -18, n, dtype=F64),
    "singular": lambda n: torch.arange(n).double() * (torch.arange(n) > 0.8 * n),
    "indefinite": lambda n: torch.randn(n, dtype=F64),
    "tiny": lambda n: 1e-30 * torch.rand(n, dtype=F64),
    "huge": lambda n: 1e33 * torch.randn(n, dtype=F64),
}


def assert_matches_lapack(x):
    values, vectors = linalg.eigh(x)
    n, tolerance = x.shape[-1], (12 + 2 * x.shape[-1]) * eps(x.dtype)
    assert values.dtype == x.real.dtype and vectors.dtype == x.dtype
    x, values, vectors = (z.to(torch.promote_types(z.dtype, F64)) for z in (x, values, vectors))
    expected = torch.from_numpy(np.linalg.eigvalsh(x.numpy(force=True)))
    scale = expected.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    assert (values.diff() >= 0).all()
    assert ((values - expected) / scale).abs().max() <= tolerance
    assert (
        (x @ vectors - vectors * values[..., None, :]) / scale[..., None]
    ).abs().max() <= tolerance
    assert (vectors.mH @ vectors - torch.eye(n)).abs().max() <= tolerance


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_hard_spectra_match_lapack(backend, dtype, spectrum):
    assert linalg.backend() == backend
    for n in (1, 2, 3, 5, 8, 17, 40):
        values = torch.stack([SPECTRA[spectrum](n) for _ in range(21)])
        assert_matches_lapack(with_spectrum(values, dtype))
    for n in (31, 64, 77):  # so few are taken a matrix at a time
        assert_matches_lapack(with_spectrum(torch.stack([SPECTRA[spectrum](n)] * 2), dtype))


@pytest.mark.parametrize("n", [21, 101])
def test_structured_matrices_match_lapack(backend, dtype, n):
    ones = torch.ones(n - 1, dtype=F64)
    wilkinson = (torch.arange(n) - n // 2).abs().diag() + ones.diag(1) + ones.diag(-1)
    scales = torch.logspace(0, -15, n, dtype=F64)
    graded = scales[:, None] * random_spd(n) * scales
    cases = [
        torch.zeros(n, n), torch.eye(n), torch.ones(n, n), torch.randn(n).diag(), wilkinson,
        ones.diag(1) + ones.diag(-1), graded, graded.flip(0, 1), torch.eye(n).flip(0),
        torch.block_diag(random_spd(10), 1e-12 * random_spd(n - 10)),
        torch.eye(n) + 1e-25 * random_spd(n),
    ]  # fmt: skip
    assert_matches_lapack(torch.stack([case.to(dtype) for case in cases]))


@pytest.mark.parametrize("n", [6, 50])
def test_extreme_float64_scales(backend, n):
    assert_matches_lapack(torch.stack([c * random_spd(n) for c in (1e-290, 1.0, 1e300)]))


@pytest.mark.parametrize("count", [1, 2, 7, 8, 9, 15, 16, 17, 33, 100])
def test_ragged_batches(backend, dtype, threads, count):
    assert_matches_lapack(random_spd(count, 11, dtype=dtype))


def test_large_matrices(backend, dtype, threads):
    assert_matches_lapack(random_spd(9, 101, dtype=dtype))
    x = random_spd(2, 2, 210, dtype=dtype)
    assert_matches_lapack(x)
    x[1, 0, 7, 3] = torch.nan
    with pytest.raises(ValueError, match=r"matrix \(1, 0\) is not finite"):
        linalg.eigh(x)


@pytest.mark.parametrize("n", [9, 104])
def test_strided_input_and_only_the_lower_triangle_is_read(backend, dtype, n):
    x = random_spd(6, 2, n, dtype=dtype)[::2, :, 1:-1, 1:-1].transpose(0, 1)
    assert_matches_lapack(x)
    junk = x.tril() + torch.full_like(x, 7).triu(1)
    assert torch.equal(linalg.eigh(junk).eigenvalues, linalg.eigh(x).eigenvalues)


def test_a_result_ignores_its_batch_mates(backend, dtype):
    x = random_spd(16, 9, dtype=dtype)
    others = torch.cat([x[:1], 1e20 * random_spd(15, 9, dtype=dtype, spread=4)])
    assert torch.equal(linalg.eigh(x)[0][0], linalg.eigh(others)[0][0])


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
@pytest.mark.parametrize("place", [(0, 0), (3, 1), (4, 4)])
def test_a_bad_matrix_is_named(backend, dtype, poison, place):
    x = random_spd(20, 5, dtype=dtype)
    x[13][place] = x[13].mT[place] = poison
    with pytest.raises(torch.linalg.LinAlgError, match="matrix 13 is not finite"):
        linalg.eigh(x)


def test_complex_and_empty_input():
    x = random_spd(4, 5, dtype=torch.complex128)
    values, vectors = linalg.eigh(x)
    assert_near((vectors * values[:, None]) @ vectors.mH, x, 1e-14)
    assert linalg.eigh(torch.empty(0, 3, 3)).eigenvectors.shape == (0, 3, 3)


def test_bad_shapes_are_refused():
    with pytest.raises(ValueError, match=r"square matrices.*\(3, 4\)"):
        linalg.eigh(torch.ones(3, 4))


@pytest.mark.parametrize("kind", [F64, torch.complex128])
def test_derivatives(kind):
    def invariants(x):
        values, vectors = linalg.eigh(x + x.mH)
        return values, vectors * vectors.conj()

    x = random_spd(2, 3, dtype=kind).requires_grad_()
    assert torch.autograd.gradcheck(invariants, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(invariants, x)


def test_vmap():
    x = random_spd(4, 3)
    values = torch.func.vmap(linalg.eigh, in_dims=1)(x.transpose(0, 1)).eigenvalues
    assert_near(values, torch.linalg.eigvalsh(x), 1e-14)


def test_eigenvalue_gradient_is_finite_at_ties():
    x = torch.eye(3, dtype=F64, requires_grad=True)
    linalg.eigh(x).eigenvalues.sum().backward()
    assert_near(x.grad, torch.eye(3), 1e-15)


def test_an_unknown_backend_is_refused():
    result = subprocess.run(
        [sys.executable, "-c", "import torchriem.linalg as l; l.backend()"],
        env={**os.environ, "TORCHRIEM_BACKEND": "sse9"}, capture_output=True, text=True,
    )  # fmt: skip
    assert "TORCHRIEM_BACKEND=sse9 is not available" in result.stderr


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_hermitian_spectra_match_lapack(backend, dtype, threads, spectrum):
    for n in (1, 2, 3, 8, 17):
        values = torch.stack([SPECTRA[spectrum](n) for _ in range(21)])
        x = with_spectrum(values, dtype.to_complex())
        x[3], x[4] = x[3].real.clone(), x[4].diag().diag()
        assert_matches_lapack(x)
    assert_matches_lapack(x.conj()[::2])
    x[5, 9, 2] = complex(0, torch.nan)
    with pytest.raises(ValueError, match="matrix 5"):
        linalg.eigh(x)
