"""Matrices stored as vectors: a triangle, with or without the diagonal, or all entries."""

import math

import numpy as np

from torchriem.data._limits import DataError, check_bytes, check_matrix_size
from torchriem.data._options import LoadOptions, hint

_SAMPLES_TO_JUDGE = 200
_SLACK = 0.02  # of an eigenvalue of a correlation matrix


def _rebuilt(
    vectors: np.ndarray, n: int, triangle: str, offset: int, gain: float = 1
) -> np.ndarray:
    """The triangle is by rows. With an `offset` of 1 the diagonal is ones; else it gets `gain`."""
    rows, columns = (
        np.tril_indices(n, -offset) if triangle == "lower" else np.triu_indices(n, offset)
    )
    x = np.ones((len(vectors), n, n), np.result_type(vectors.dtype, np.float32))
    x[:, rows, columns] = x[:, columns, rows] = vectors
    x[:, range(n), range(n)] *= gain
    return x


def _are_covariances(x: np.ndarray) -> bool:
    own = x.diagonal(0, 1, 2)
    if not (own > 0).all():
        return False
    smallest = np.linalg.eigvalsh(x / np.sqrt(own[:, None] * own[:, :, None]))[:, 0]
    return bool(np.mean(smallest > -_SLACK) > 0.9)


def _transitivity(x: np.ndarray) -> np.ndarray:
    """The sum of r_ij r_jk r_ki, which is high only if each correlation is in its own place."""
    own = np.sqrt(x.diagonal(0, 1, 2))
    r = x / own[:, None] / own[:, :, None] - np.eye(x.shape[1])
    return (r @ r * r).sum((1, 2))


def _is_positive(values: np.ndarray) -> bool:
    return bool(values.mean() > 2.5 * values.std() / math.sqrt(len(values)))


def _triangle(fitting: dict[str, np.ndarray], source: object) -> str:
    if len(fitting) == 1 or np.array_equal(fitting["lower"], fitting["upper"]):
        return next(iter(fitting))
    lead = _transitivity(fitting["lower"]) - _transitivity(fitting["upper"])
    if not _is_positive(lead) and not _is_positive(-lead):
        raise DataError(
            f"{source} may hold matrices as vectors, by the rows of their lower or their upper "
            f"triangle. Choose with {hint('triangle')}, or say that it holds signals with "
            + hint("kind")
        )
    return "lower" if lead.mean() > 0 else "upper"


def matrices_of(
    vectors: np.ndarray, options: LoadOptions, source: object
) -> tuple[np.ndarray, str] | None:
    """The matrices that the rows stand for, and a note; or None if they seem to be no such."""
    width, is_told = vectors.shape[1], options.kind == "vectors" or options.triangle is not None
    if vectors.dtype.kind not in "iuf" or options.kind not in (None, "vectors", "covariances"):
        return None
    some = np.array(
        vectors[:: max(1, len(vectors) // max(3, min(_SAMPLES_TO_JUDGE, 2**22 // width)))], float
    )
    some, side, n = some[np.isfinite(some).all(1)], math.isqrt(width), math.isqrt(2 * width)
    if side**2 == width and side > 1 and len(some):
        x = some.reshape(-1, side, side)
        if np.allclose(x, x.swapaxes(1, 2), 0, 1e-3 * np.abs(x).max()) and _are_covariances(x):
            return vectors.reshape(
                -1, side, side
            ), f"each row is a flattened {side} x {side} matrix"
    is_triangle = n * (n + 1) == 2 * width and n > 1 and len(some) > 0
    if is_triangle:
        check_matrix_size(source, n + 1)
        check_bytes(
            f"{source}: the array of matrices", len(vectors) * (n + 1) ** 2 * vectors.itemsize
        )
    # nilearn and pyRiemann weigh the entries off the diagonal by the root of 2.
    forms = [(n, 0, 1.0), (n, 0, math.sqrt(2))] * is_triangle
    forms += [(n + 1, 1, 1.0)] * bool(is_triangle and (is_told or np.abs(some).max() > 0.05))
    for size, offset, gain in forms:
        orders = [options.triangle] if options.triangle else ["lower", "upper"]
        built = {order: _rebuilt(some, size, order, offset, gain) for order in orders}
        fitting = {order: x for order, x in built.items() if _are_covariances(x)}
        if any(np.allclose(x.diagonal(0, 1, 2), 0.5**0.5, 0, 1e-3) for x in fitting.values()):
            continue
        if fitting:
            order = _triangle(fitting, source)
            form = (
                "without the diagonal"
                if offset
                else "with the diagonal" + " over root 2" * (gain > 1)
            )
            note = f"each row is the {order} triangle of a {size} x {size} matrix, {form}"
            return _rebuilt(vectors, size, order, offset, gain), note
    # Connectomes are much alike from one sample to the next, and one channel's signals seldom are.
    are_alike = is_triangle and len(some) > 4 and some.mean(0).var() > 0.5 * some.var()
    if is_told or (are_alike and np.abs(some).max() < 4):
        raise DataError(
            f"{source}: rows of {width} numbers are not the triangles of covariance or correlation "
            "matrices; undo any Fisher transform or threshold. If they are signals, say so with "
            + hint("kind")
        )
    return None
