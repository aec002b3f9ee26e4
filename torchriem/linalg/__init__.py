"""Batched eigendecomposition and matrix functions, with derivatives that are exact at ties."""

from torchriem.linalg._functions import eigh, expm, invsqrtm, logm, powm, sqrtm
from torchriem.linalg._kernel import backend

__all__ = ["backend", "eigh", "expm", "invsqrtm", "logm", "powm", "sqrtm"]
