"""What other packages use of `nn` beyond its public names. It may change at any time."""

from torchriem.nn._adaptation import likeliest_gains
from torchriem.nn._batches import (
    Samples,
    as_samples,
    codes_of,
    entries_of,
    in_order,
    lengths_of,
    mapped,
    members_of,
    some_of,
    take,
)
from torchriem.nn._chained import can_bypass
from torchriem.nn._description import described, rebuilt
from torchriem.nn._embeddings import cosine_coefficients
from torchriem.nn._lagged import filtered_covariance, lagged_moments
from torchriem.nn._limits import require_support
from torchriem.nn._module import require_positive
from torchriem.nn._normalisation import BatchStatistics
from torchriem.nn._pipeline import (
    adapted,
    by_domain,
    can_adapt,
    domain_weights,
    head_input,
    is_fitted,
    resampled,
    takes_domains,
)
from torchriem.nn._ridge import KERNELS, factor, half_squares, target_table
from torchriem.nn._scaling import capped_variances
from torchriem.nn._shrinkage import DEFAULT_SHRINKAGE
from torchriem.nn._signals import real_signals, without_offset
from torchriem.nn._step import Step, Sums, checked_weight
from torchriem.nn._tangent import tangent_vectors

__all__ = [
    "DEFAULT_SHRINKAGE",
    "KERNELS",
    "BatchStatistics",
    "Samples",
    "Step",
    "Sums",
    "adapted",
    "as_samples",
    "by_domain",
    "can_adapt",
    "can_bypass",
    "capped_variances",
    "checked_weight",
    "codes_of",
    "cosine_coefficients",
    "described",
    "domain_weights",
    "entries_of",
    "factor",
    "filtered_covariance",
    "half_squares",
    "head_input",
    "in_order",
    "is_fitted",
    "lagged_moments",
    "lengths_of",
    "likeliest_gains",
    "mapped",
    "members_of",
    "real_signals",
    "rebuilt",
    "require_positive",
    "require_support",
    "resampled",
    "some_of",
    "take",
    "takes_domains",
    "tangent_vectors",
    "target_table",
    "without_offset",
]
