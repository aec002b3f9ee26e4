"""Warnings, errors and the wording they share."""

import importlib
from types import ModuleType

import torch
from torch.linalg import LinAlgError


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance, or its answer is not the only one.

    Example:
        >>> import torch
        >>> import warnings
        >>> from torchriem import ConvergenceWarning, karcher_mean
        >>> points = torch.tensor([[[9.0, 0.0], [0.0, 1.0]], [[5.0, 4.0], [4.0, 5.0]]])
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     mean = karcher_mean(points, init=torch.eye(2), method="flow", max_iter=1)
        >>> caught[0].category is ConvergenceWarning
        True
    """


class BadSampleError(ValueError, LinAlgError):
    """A sample is not what the operation needs. Caught as torch's own error would be."""


def first_index(mask: torch.Tensor) -> tuple[int, ...]:
    """The batch index of the first true entry."""
    return tuple(mask.nonzero()[0].tolist())


def name_sample(mask: torch.Tensor, noun: str = "matrix") -> str:
    """'matrix 3', 'matrix (2, 5) (first of 4)', or 'the matrix' where there is no batch."""
    index = first_index(mask)
    if not index:
        return f"the {noun}"
    count = int(mask.sum())
    others = f" (first of {count})" if count > 1 else ""
    return f"{noun} {index[0] if len(index) == 1 else index}{others}"


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}: pip install 'torchriem[{extra}]', "
            f"or pip install '.[{extra}]' in a checkout"
        ) from error
