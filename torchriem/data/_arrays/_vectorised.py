"""Matrices stored as vectors: a triangle, with or without the diagonal, or all entries."""

import math

import numpy as np
from numpy.typing import DTypeLike

from torchriem.data import _limits
from torchriem.data._limits import DataError, check_bytes, check_matrix_size, chunks
from torchriem.data._options import LoadOptions, hint

_SAMPLES_TO_JUDGE = 200
_SLACK = 0.02  # of an eigenvalue of a correlation matrix
_DIAGONALS = {
    "stored": "with the diagonal",
    "scaled": "with the diagonal over root 2",  # as nilearn and pyRiemann weigh it
    "omitted": "without the diagonal",
}


def _rebuilt(
    vectors: np.ndarray, n: int, triangle: str, diagonal: str, dtype: DTypeLike = float
) -> np.ndarray:
    """The triangle is by rows, of which it has n. An omitted diagonal is ones."""
    n += (gap := int(diagonal == "omitted"))
    rows, columns = np.tril_indices(n, -gap) if triangle == "lower" else np.triu_indices(n, gap)
    x = np.ones((len(vectors), n, n), dtype)
    x[:, rows, columns] = x[:, columns, rows] = vectors
    x[:, range(n), range(n)] *= math.sqrt(2) if diagonal == "scaled" else 1
    return x


def _are_covariances(x: np.ndarray) -> bool:
    own = x.diagonal(0, 1, 2)
    if not (own.size and (own > 0).all()):
        return False
    products = own[:, None] * own[:, :, None]
    correlations = x / np.sqrt(products)
    smallest = np.linalg.eigvalsh(correlations)[:, 0]
    return bool(np.mean(smallest > -_SLACK) > 0.9)


def _transitivity(x: np.ndarray) -> np.ndarray:
    """The sum of r_ij r_jk r_ki, which is high only if each correlation is in its own place."""
    own = np.sqrt(x.diagonal(0, 1, 2))
    r = x / own[:, None] / own[:, :, None] - np.eye(x.shape[1])
    return (r @ r * r).sum((1, 2))


def _triangle(fitting: dict[str, np.ndarray], source: object) -> str:
    if len(fitting) == 1 or np.array_equal(fitting["lower"], fitting["upper"]):
        return next(iter(fitting))
    lead = _transitivity(fitting["lower"]) - _transitivity(fitting["upper"])
    if abs(lead.mean()) <= 2.5 * lead.std() / math.sqrt(len(lead)):
        raise DataError(
            f"{source} may hold matrices as vectors, by the rows of their lower or their upper "
            f"triangle. Choose with {hint('triangle')}, or say that it holds signals with "
            + hint("kind")
        )
    return "lower" if lead.mean() > 0 else "upper"


def _form(some: np.ndarray, n: int, options: LoadOptions, source: object) -> tuple[str, str] | None:
    """The triangle and the diagonal with which these vectors are covariances."""
    if options.triangle and options.diagonal:
        return options.triangle, options.diagonal
    orders = [options.triangle] if options.triangle else ["lower", "upper"]
    may_omit = options.kind == "vectors" or options.triangle or np.abs(some).max(initial=0) > 0.05
    diagonals = list(_DIAGONALS)[: 3 if may_omit else 2]
    for diagonal in [options.diagonal] if options.diagonal else diagonals:
        built = {order: _rebuilt(some, n, order, diagonal) for order in orders}
        fitting = {order: x for order, x in built.items() if _are_covariances(x)}
        is_scaled = (np.allclose(x.diagonal(0, 1, 2), 0.5**0.5, 0, 1e-3) for x in fitting.values())
        if fitting and not any(is_scaled):
            return _triangle(fitting, source), diagonal
    return None


def _has_few_digits(vectors: np.ndarray) -> bool:
    """So few that float32 keeps them all, and that float64 takes several times their text."""
    parts = (vectors[chunk] for chunk in chunks(vectors.shape))
    return all(np.abs(x).max() < 1000 and np.array_equal(x.round(3), x) for x in parts)


def matrices_of(
    vectors: np.ndarray, options: LoadOptions, source: object, is_text: bool = False
) -> tuple[np.ndarray, str] | None:
    """The matrices that the rows stand for, and a note; or None if they seem to be no such."""
    width = vectors.shape[1]
    if vectors.dtype.kind not in "iuf" or options.kind == "signals" or not width:
        return None
    some = vectors[:: max(1, len(vectors) // max(3, min(_SAMPLES_TO_JUDGE, 2**21 // width)))]
    some = some[np.isfinite(some).all(1)].astype(float)
    side, n = math.isqrt(width), math.isqrt(2 * width)
    if side**2 == width > 1 and not (options.triangle in ("lower", "upper") and options.diagonal):
        x = some.reshape(-1, side, side)
        is_symmetric = np.allclose(x, x.swapaxes(1, 2), 0, 1e-3 * np.abs(x).max(initial=0))
        if options.triangle == "both" or (is_symmetric and _are_covariances(x)):
            note = f"each row is a flattened {side} x {side} matrix"
            return vectors.reshape(-1, side, side), note
    cause = f"the nearest has {n * (n + 1) // 2}, so look for other columns"
    if is_triangle := n * (n + 1) == 2 * width and n > 1 and options.triangle != "both":
        check_matrix_size(source, n + 1)
        size = len(vectors) * (n + 1) ** 2 * vectors.itemsize
        check_bytes(f"{source}: the array of matrices", size)
        cause = "undo any Fisher transform or threshold" if len(some) else "values are missing"
        if form := _form(some, n, options, source):
            is_short = is_text and vectors.size > _limits.MOST_DOUBLES and _has_few_digits(vectors)
            x = _rebuilt(vectors, n, *form, "f4" if is_short else np.result_type(vectors, "f4"))
            what = f"the {form[0]} triangle of a {len(x[0])} x {len(x[0])} matrix"
            return x, f"each row is {what}, {_DIAGONALS[form[1]]}"
    # Connectomes are much alike from one sample to the next, and one channel's signals seldom are.
    are_alike = is_triangle and len(some) > 4 and some.mean(0).var() > 0.5 * some.var()
    is_told = options.kind == "vectors" or options.triangle or options.diagonal
    if is_told or (are_alike and np.abs(some).max() < 4):
        raise DataError(
            f"{source}: rows of {width} numbers are not the triangles of covariance or correlation "
            f"matrices; {cause}. If they are signals, say so with {hint('kind')}"
        )
    return None
