"""Many small BiMaps side by side."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem._runtime import seeded, without_autocast
from torchriem.linalg.internal import at_least_float32, orthonormalise, square_matrices
from torchriem.nn._bimap import BiMap, DriftWatch
from torchriem.nn._module import require_positive
from torchriem.nn._step import Layer
from torchriem.nn._tangent import tangent_vectors

_FLOOR = 1e-4  # on each small matrix's eigenvalues, over their mean


class WideBiMap(Layer):
    """Hundreds of small BiMaps, each with its LogEig: (..., n, n) to (..., out_features).

    The features are the upper triangles of log(W^H X W), for random frames W (n, size). Each of
    the `sizes` below n gives an equal share of about `width` features, divided by the root of
    their number. Compressing before the logarithm is not linear in the tangent space, so a linear
    head on these features can tell apart classes that one on the tangent space cannot.

    Put it behind `Recenter`. It works as it starts, and a Riemannian optimizer can train the
    frames. Give it a complex `dtype` for Hermitian matrices.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> layer = nn.WideBiMap(10, sizes=(1, 2), width=60)  # 30 frames, and 10 frames
        >>> layer(torch.eye(10).expand(5, 10, 10)).shape, layer.out_features
        (torch.Size([5, 60]), 60)
    """

    def __init__(
        self,
        in_features: int,
        sizes: Sequence[int] = (1, 2, 4, 8),
        width: int = 2048,
        *,
        seed: int = 0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_positive(in_features=in_features, width=width, sizes=min(sizes, default=0))
        self.in_features, self.sizes, self.width, self.seed = in_features, tuple(sizes), width, seed
        used = [size for size in sizes if size < in_features] or [min(sizes)]
        self.maps, self.out_features, watch = nn.ModuleList(), 0, DriftWatch()
        for size in used:
            each = size**2 if dtype is not None and dtype.is_complex else size * (size + 1) // 2
            count = max(1, round(width / len(used) / each))
            with seeded(seed):  # which leaves the caller's random numbers as they were
                layer = BiMap(in_features, size, filters=count, device=device, dtype=dtype)
            layer._watch, self.out_features = watch, self.out_features + count * each
            self.maps.append(layer)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """The frames depend on `seed` alone, on any device."""
        with seeded(self.seed):
            for weight in self.parameters():
                draw = torch.randn(weight.shape, dtype=weight.dtype, device="cpu")
                weight.copy_(orthonormalise(at_least_float32(draw)))

    @property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def __repr__(self) -> str:
        return f"WideBiMap({self.extra_repr()})"

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        x = square_matrices(x, "WideBiMap", self.in_features)
        if x.is_complex() and not self.dtype.is_complex:
            raise ValueError("WideBiMap needs a complex dtype for these complex matrices")
        parts = (tangent_vectors(layer(x), _FLOOR).flatten(-2) for layer in self.maps)
        return torch.cat([part * part.shape[-1] ** -0.5 for part in parts], -1)
