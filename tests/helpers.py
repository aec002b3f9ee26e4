"""Inputs and comparisons that many tests share."""

from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

F64 = torch.float64
ROOT = Path(__file__).parent.parent


def rotations(*shape, dtype=F64):
    return torch.linalg.qr(torch.randn(*shape, shape[-1], dtype=dtype))[0]


def with_spectrum(values, dtype=F64):
    """Random symmetric or Hermitian matrices with the given eigenvalues (..., n)."""
    values = torch.as_tensor(values, dtype=F64)
    q = rotations(*values.shape, dtype=torch.complex128 if dtype.is_complex else F64)
    x = (q * values.unsqueeze(-2)) @ q.mH
    return ((x + x.mH) / 2).to(dtype)


def random_spd(*shape, dtype=F64, spread=0.7):
    """(*batch, n) gives (*batch, n, n), with log-eigenvalues of deviation `spread`."""
    return with_spectrum((spread * torch.randn(*shape, dtype=F64)).exp(), dtype)


def singular_covariances(kind, count, dtype):
    signals = torch.randn(count, *((8, 100) if kind == "average" else (5, 3)), dtype=dtype)
    if kind == "average":
        signals = signals - signals.mean(-2, keepdim=True)
    return signals @ signals.mT / signals.shape[-1]


def eps(dtype):
    return torch.finfo(dtype).eps


def assert_near(actual, expected, tolerance):
    """The largest difference is within `tolerance` of the largest expected entry, or of 1 at 0."""
    actual = torch.as_tensor(actual).detach()
    wide = torch.complex128 if actual.is_complex() else F64
    expected = torch.as_tensor(expected, dtype=wide).detach()
    assert expected.ndim == 0 or actual.shape == expected.shape
    scale = expected.abs().max().item() or 1.0
    error = (actual.to(wide) - expected).abs().max().item() / scale
    assert error <= tolerance, f"relative error {error:.2e} exceeds {tolerance:.2e}"


needs_onnx = pytest.mark.skipif(
    torch.__version__ < "2.16" or not all(map(find_spec, ["onnxscript", "onnxruntime"])),
    reason="ONNX export needs torch 2.16 and the extra onnx",
)
needs_graphs = pytest.mark.skipif(torch.__version__ < "2.10", reason="torch's compiler is too old")
