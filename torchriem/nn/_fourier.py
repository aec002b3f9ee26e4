"""The Fourier transforms of the fixed filters, along the last axis of real signals.

onnxruntime's transform loses digits in float32, and is slow unless its size is a power of two.
"""

import math

import torch
from torch import Tensor

from torchriem._runtime import is_exporting_onnx

# Up to this length an ONNX graph multiplies by a table of cosines, which it makes when it loads.
_LONGEST_TABLE = 2048


def _for_transform(x: Tensor) -> Tensor:
    return x.double() if is_exporting_onnx() else x


def _cosine_table(x: Tensor) -> Tensor:
    """The transform of the mirrored signal, in which all but the end points count twice."""
    last = x.shape[-1] - 1
    steps = torch.arange(last + 1, device=x.device)
    angles = (steps[:, None] * steps % (2 * last)).double() * (math.pi / last)
    return (angles.cos() * (1 + (steps % last > 0).double())[:, None]).to(x.dtype)


def mirrored_spectrum(x: Tensor) -> Tensor:
    """The real spectrum of x mirrored without end, which has x's shape."""
    if is_exporting_onnx() and x.shape[-1] <= _LONGEST_TABLE:
        return x @ _cosine_table(x)
    mirrored = _for_transform(torch.cat([x, x[..., 1:-1].flip(-1)], -1))
    return torch.fft.rfft(mirrored).real.to(x.dtype) if x.numel() else x


def from_mirrored_spectrum(spectrum: Tensor) -> Tensor:
    length = spectrum.shape[-1]
    if is_exporting_onnx():  # the transform is its own inverse
        return mirrored_spectrum(spectrum) / (2 * length - 2)
    return torch.fft.irfft(spectrum)[..., :length] if spectrum.numel() else spectrum


def convolved(x: Tensor, response: Tensor) -> Tensor:
    """x through a causal filter at rest, whose impulse response is no longer than x."""
    if not x.numel():
        return x * response[..., :1]
    length = x.shape[-1]
    size = 1 << (2 * length - 1).bit_length() if is_exporting_onnx() else 2 * length
    first, second = (torch.fft.rfft(_for_transform(z), size) for z in (x, response))
    return torch.fft.irfft(first * second)[..., :length].to(x.dtype)
