"""Covariance descriptors of the handwritten digits that ship with scikit-learn."""

import torch

from torchriem.data._dataset import Dataset


def digit_descriptors() -> Dataset:
    """1797 second-moment matrices of each pixel's neighbourhood, position, and their products."""
    from sklearn.datasets import load_digits

    digits = load_digits()
    images = torch.from_numpy(digits.images).unsqueeze(1) / 16
    neighbourhoods, ink = torch.nn.functional.unfold(images, 3, padding=1), images.flatten(2)
    axis = torch.linspace(-1, 1, 8, dtype=images.dtype)
    position = torch.cartesian_prod(axis, axis).T.expand(len(images), -1, -1)
    features = torch.cat([neighbourhoods, position, position * ink], 1)
    return Dataset(features @ features.mT / features.shape[-1], digits.target)
