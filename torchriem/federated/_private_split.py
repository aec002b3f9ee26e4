"""A test split in which one row of the file decides nothing about any other."""

import numpy as np
import torch

from torchriem._runs import MIN_GROUPS_TO_HOLD_OUT, Split, drawn_groups, in_groups
from torchriem.data import Dataset
from torchriem.data.internal import chunks
from torchriem.federated._config import FederatedConfig
from torchriem.privacy.internal import row_keys


def _drawn_by_content(dataset: Dataset, fraction: float, seed: int) -> np.ndarray:
    # In single precision, so that the last digits of a covariance decide nothing.
    parts = (dataset.X[chunk].real.to(torch.float32) for chunk in chunks(dataset.X.shape))
    return np.concatenate([row_keys([part], seed) for part in parts]) < fraction * 2.0**63


def with_test_groups(config: FederatedConfig, dataset: Dataset) -> FederatedConfig:
    """Where the clients are not stated, the groups' names count as public and can be drawn from."""
    split, groups = config.split, dataset.groups
    assert groups is not None
    is_open = config.public.clients is None and dataset.split is None and not split.test_groups
    if not (is_open and split.test_fraction and len(np.unique(groups)) >= MIN_GROUPS_TO_HOLD_OUT):
        return config
    names = list(map(str, drawn_groups(groups, split.test_fraction, [config.seed, 0]).tolist()))
    return config.model_copy(update={"split": split.model_copy(update={"test_groups": names})})


def private_split(config: FederatedConfig, dataset: Dataset) -> Split:
    split, stated = config.split, config.public.clients
    assert dataset.groups is not None
    test, description = np.zeros(len(dataset), bool), "nothing"
    if split.test_groups:
        test = in_groups(dataset.groups, split.test_groups)
        description = f"groups {', '.join(split.test_groups)}"
    elif dataset.split is not None:
        test, description = dataset.split != "train", "all but the data's own train split"
    elif split.test_fraction:
        descriptions = []
        if stated is not None:
            test = ~np.isin(dataset.groups.astype(str), list(stated))
            descriptions.append("any group that is no client")
        if stated is None or len(stated) < MIN_GROUPS_TO_HOLD_OUT:
            test |= _drawn_by_content(dataset, split.test_fraction, config.seed)
            descriptions.append(f"each sample with a chance of {split.test_fraction:.0%}")
        description = ", and ".join(descriptions)
    return Split(np.flatnonzero(~test), np.zeros(0, int), np.flatnonzero(test), description)
