"""Choices for each example that depend on that example alone, never on its place in the data."""

import hashlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def row_keys(parts: Sequence[Tensor], seed: int) -> np.ndarray:
    """A number in [0, 2^63) for each row, from the seed and the row's own content."""
    rows = [part.detach().cpu().resolve_conj().reshape(len(part), -1) for part in parts]
    tables = [part.contiguous().view(torch.uint8).numpy() for part in rows if part.numel()]
    salt = seed.to_bytes(8, "little")
    digests = [
        hashlib.blake2b(b"".join(cells), digest_size=8, key=salt).digest()
        for cells in zip(*tables, strict=True)
    ]
    return np.frombuffer(b"".join(digests), "<u8") >> np.uint64(1)
