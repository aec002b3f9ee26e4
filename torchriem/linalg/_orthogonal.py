"""Orthonormal factors, and the exponential and logarithm between skew matrices and rotations."""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torchriem._runtime import (
    anywhere,
    has_values,
    is_differentiated,
    is_transformed,
    on_values,
    peek,
)
from torchriem.linalg._fixed_point import Step, fixed_point, newton_point
from torchriem.linalg._functions import eigh
from torchriem.linalg._matrices import eye_like, skew, sym, trace
from torchriem.linalg._smooth import angle_over_sine, sinc


def orthonormalise(x: Tensor) -> Tensor:
    """The Q of a QR decomposition whose R has a positive diagonal."""
    q, r = torch.linalg.qr(x)
    return torch.where(r.diagonal(dim1=-2, dim2=-1).real.unsqueeze(-2) < 0, -q, q)


def remove_drift(x: Tensor) -> Tensor:
    """One Newton-Schulz step, which squares a nearly orthonormal frame's error."""
    return x - x @ (x.mH @ x - eye_like(x)) / 2


def complement(x: Tensor) -> Tensor:
    """An orthonormal frame (..., n, n - p) of what the frame (..., n, p) leaves out."""
    return torch.linalg.qr(x.detach(), mode="complete")[0][..., x.shape[-1] :]


def _implicit(step: Step, solution: Tensor, *inputs: Tensor) -> Tensor:
    return (newton_point if is_transformed() else fixed_point)(step, solution, *inputs)


def _polar_step(q: Tensor, x: Tensor, rows: Tensor, singular: Tensor) -> Tensor:
    """A Newton step to the polar factor of x, with the Jacobian frozen at the solution."""
    floor = torch.finfo(x.dtype).eps * singular[..., :1].abs() + torch.finfo(x.dtype).tiny ** 0.5
    sums = singular.unsqueeze(-1) + singular.unsqueeze(-2)
    # Where two singular values vanish, any turn between them is as good as another.
    inverse = torch.where(sums > floor.unsqueeze(-1), sums, torch.inf).reciprocal()
    turn = rows.mH @ (inverse * (rows @ (2 * skew(q.mH @ x)) @ rows.mH)) @ rows
    excess = (q.mH @ q - eye_like(turn)) / 2
    if x.shape[-1] == x.shape[-2]:
        return q + q @ (turn - excess)
    outside = (x - q @ (q.mH @ x)) @ (rows.mH * 2 * inverse.diagonal(0, -2, -1).unsqueeze(-2))
    return q + q @ (turn + excess) + outside @ rows


def polar(x: Tensor, *, rotation: bool = False) -> Tensor:
    """The nearest orthonormal frame, or rotation, differentiable where singular values tie."""
    u, singular, rows = torch.linalg.svd(x.detach(), full_matrices=False)
    if rotation:
        flip = torch.linalg.det(u @ rows).sign().unsqueeze(-1)
        signs = torch.cat([torch.ones_like(singular[..., 1:]), flip], -1)
        u, singular = u * signs.unsqueeze(-2), singular * signs
    return _implicit(_polar_step, u @ rows, x, rows, singular)


def matrix_exp(a: Tensor) -> Tensor:
    """exp of any square matrix. torch's loses five digits on one matrix of norm near 0.05."""
    # Each matrix has its own number of squarings, so that a large one does not affect the rest.
    sizes = a.detach().abs().sum(-1, keepdim=True).amax(-2, keepdim=True).nan_to_num(0, 0)
    own, most = (sizes.log2().floor() + 2).clamp_min(0), 8
    if has_values(a) and a.numel():
        with peek(own) as values:
            most = int(values.max())
    else:
        own = torch.full_like(own, most)
    a = a * (-own).exp2()
    # Carrying exp(a) - I keeps small matrices accurate beside large ones.
    degree = 14 if torch.finfo(a.dtype).bits == 64 else 8
    change = a / degree
    for k in range(degree - 1, 0, -1):
        change = (a + a @ change) / k
    for done in range(most):
        change = torch.where(own > done, 2 * change + change @ change, change)
    return eye_like(a) + change


def rotation_exp(omega: Tensor) -> Tensor:
    """exp of a real skew matrix; Rodrigues' formula where it turns a single plane."""
    if omega.shape[-1] > 3:
        return matrix_exp(omega)
    squared = omega.square().sum((-2, -1), keepdim=True) / 2
    return eye_like(omega) + sinc(squared) * omega + sinc(squared / 4) ** 2 / 2 * (omega @ omega)


def hat(axis: Tensor) -> Tensor:
    """The skew matrix of the cross product with a 3-vector."""
    x, y, z = axis.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], -1).unflatten(-1, (3, 3))


def vee(a: Tensor) -> Tensor:
    """The vector of a 3 x 3 matrix's skew part."""
    return torch.stack([a[..., j, k] - a[..., k, j] for j, k in ((2, 1), (0, 2), (1, 0))], -1) / 2


def rotation_vector(r: Tensor) -> Tensor:
    """The axis of a 3 x 3 rotation times its angle, by Rodrigues' formula."""
    sine, cosine = vee(r), (r[..., 0, :1] + r[..., 1, 1:2] + r[..., 2, 2:] - 1) / 2
    far = cosine < -0.7
    squared = sine.square().sum(-1, keepdim=True)
    near_log = sine * angle_over_sine(squared, torch.where(far, 1, cosine))
    if not anywhere(far):
        return near_log
    # Towards a half turn the skew part fades, but the symmetric part shows the axis.
    outer = torch.where(far[..., None], sym(r) - cosine[..., None] * eye_like(r), eye_like(r))
    pick = outer.diagonal(dim1=-2, dim2=-1).argmax(-1)[..., None, None]
    column = outer.take_along_dim(pick, -1).squeeze(-1)
    unit = column / column.norm(dim=-1, keepdim=True)
    angle = torch.atan2((unit * sine).sum(-1, keepdim=True), torch.where(far, cosine, 1))
    return torch.where(far, angle * unit, near_log)


def _log_by_schur(r: np.ndarray) -> np.ndarray:
    """The real Schur form shows the planes, and pairs up eigenvalues that are exactly -1."""
    form, basis = scipy.linalg.schur(r)
    log, flipped, i = np.zeros_like(r), [], 0
    while i < len(r):
        if i + 1 < len(r) and form[i + 1, i] != 0:
            block = form[i : i + 2, i : i + 2]
            log[i + 1, i] = math.atan2(block[1, 0] - block[0, 1], block.trace())
            i += 1
        elif form[i, i] < 0:
            flipped.append(i)
        i += 1
    for first, second in zip(flipped[::2], flipped[1::2], strict=False):
        log[second, first] = math.pi
    return basis @ (log - log.T) @ basis.T


def _log_value(r: Tensor) -> tuple[Tensor]:
    r = remove_drift(r)  # the derivative is that of the nearest rotation's logarithm
    cosines, vectors = eigh(sym(r))
    angles = cosines.clamp(-1, 1).acos()
    log = skew(skew(r) @ (vectors / (angles / math.pi).sinc().unsqueeze(-2)) @ vectors.mT)
    far = cosines[..., 0] < -0.7
    if has_values(r) and far.any():
        logs = np.stack([_log_by_schur(one) for one in r[far].cpu().double().numpy()])
        log[far] = torch.from_numpy(logs).to(log.dtype).to(log.device)
    return (log,)


def _log_step(omega: Tensor, r: Tensor, angles: Tensor, vectors: Tensor) -> Tensor:
    """A Newton step to log r, with the exponential's Jacobian frozen at the solution."""
    half = (angles.unsqueeze(-1) - angles.unsqueeze(-2)) / 2
    sine_ratio = (half / math.pi).sinc()
    # Two planes at a half turn: the logarithm jumps there, and gets no derivative across.
    smooth = sine_ratio > torch.finfo(r.dtype).eps ** 0.5
    inverse = torch.exp(-1j * half) / torch.where(smooth, sine_ratio, 1)
    residual = skew(matrix_exp(-omega) @ r).to(vectors.dtype)
    inner = vectors.mH @ residual @ vectors
    correction = (vectors @ torch.where(smooth, inverse * inner, 0) @ vectors.mH).real
    jump = vectors @ torch.where(smooth, 0, vectors.mH @ omega.to(vectors.dtype) @ vectors)
    return skew(omega + correction - (jump @ vectors.mH).real)


def rotation_log(r: Tensor) -> Tensor:
    """A real skew logarithm of least length, up to and at half turns."""
    n = r.shape[-1]
    if n == 3:
        return hat(rotation_vector(r))
    if n == 2:
        angle = torch.atan2(r[..., 1, 0] - r[..., 0, 1], trace(r))[..., None, None]
        return angle * r.new_tensor([[0, -1], [1, 0]])
    (log,) = on_values(_log_value, r)
    return _implicit(_log_step, log, r, *eigh(1j * log)) if is_differentiated(r) else log
