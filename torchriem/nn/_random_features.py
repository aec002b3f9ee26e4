"""A kernel as features, which hold no training sample."""

import numpy as np
import torch
from torch import Tensor

from torchriem._errors import require_choice
from torchriem._runtime import without_autocast
from torchriem.linalg.internal import at_least_float32
from torchriem.nn._module import require_positive
from torchriem.nn._ridge import KERNELS
from torchriem.nn._step import Layer


class RandomFeatures(Layer):
    """Random cosines (N, out_features), whose inner products estimate a `KernelRidgeHead`'s kernel.

    Put it behind `FeatureScale`, which sets the kernel's width, and before a linear head.

    Rahimi and Recht, "Random features for large-scale kernel machines", NeurIPS 2007.

    Example:
        >>> import torch
        >>> from torchriem import nn
        >>> a, b = nn.RandomFeatures(2, 20_000)(torch.eye(2))
        >>> round(float(a @ b), 1)  # exp(-1)
        0.4
    """

    frequencies: Tensor
    phases: Tensor

    def __init__(
        self, in_features: int, out_features: int = 2048, kernel: str = "gaussian", seed: int = 0
    ) -> None:
        super().__init__()
        require_positive(in_features=in_features, out_features=out_features)
        require_choice("kernel", kernel, tuple(KERNELS))
        self.in_features, self.out_features = in_features, out_features
        self.kernel, self.seed = kernel, seed
        random, column = np.random.default_rng(seed), np.arange(out_features)
        normal = random.normal(size=(in_features + 1, out_features))[:, column // 2]
        one = np.ones(out_features)
        width = {"gaussian": one, "narrow gaussian": one / 2, "laplacian": 2**0.5 * abs(normal[0])}
        # Each frequency is used twice, a quarter of a turn apart, which lowers the variance.
        values = {"frequencies": normal[1:] / width[kernel], "phases": column % 2 * np.pi / 2}
        for name, value in values.items():
            self.register_buffer(name, torch.from_numpy(value).float().contiguous())

    @without_autocast
    def forward(self, x: Tensor) -> Tensor:
        if x.ndim < 2 or x.is_complex() or x.shape[1:].numel() != self.in_features:
            raise ValueError(
                f"RandomFeatures takes real features (N, {self.in_features}), not {tuple(x.shape)}"
            )
        x = at_least_float32(x).flatten(1)
        angles = torch.addmm(self.phases.to(x), x, self.frequencies.to(x))
        return angles.cos() * (2 / self.out_features) ** 0.5
