"""What other packages use of `linalg` beyond its public names. It may change at any time."""

from torchriem.linalg import _spd_mean as spd_mean
from torchriem.linalg._adam import AdamRates, adam_update
from torchriem.linalg._by_products import is_definite
from torchriem.linalg._chain import Chain
from torchriem.linalg._checks import (
    ASYMMETRY,
    as_tensor,
    at_least_float32,
    is_singular,
    require_finite,
    require_spd,
    require_symmetric,
    singular_mask,
    square_matrices,
    working_tensor,
)
from torchriem.linalg._cholesky import cholesky, cholesky_frames, solve_lower
from torchriem.linalg._congruence import congruence
from torchriem.linalg._distances import log_distances, log_distances_gradient
from torchriem.linalg._eigenpairs import loewner
from torchriem.linalg._fixed_point import fixed_point, iterate, newton_point
from torchriem.linalg._floor import (
    clamp_eigenvalues,
    floored,
    made_definite,
    scale_if_all_below,
)
from torchriem.linalg._functions import apply_derivative, apply_function, solve_lyapunov
from torchriem.linalg._kernel import available_backends
from torchriem.linalg._matrices import (
    add_ridge,
    bracket,
    eye_like,
    frobenius,
    mean_variance,
    skew,
    sym,
    trace,
    variances,
)
from torchriem.linalg._mean_start import log_size
from torchriem.linalg._orthogonal import (
    complement,
    hat,
    matrix_exp,
    orthonormalise,
    polar,
    remove_drift,
    rotation_exp,
    rotation_log,
    rotation_vector,
    vee,
)
from torchriem.linalg._scalar_functions import Exp, Log, Power, ScalarFunction, Sigmoid
from torchriem.linalg._screen import screen
from torchriem.linalg._smooth import angle_over_sine, asinhc, root, sinc, sinhc
from torchriem.linalg._spectral import checked_eigenpairs
from torchriem.linalg._units import deviations, divide_channels, standardised, widened
from torchriem.linalg._whitened import (
    inverse_root,
    is_well_resolved,
    whitened_function,
    whitened_log,
)

__all__ = [
    "ASYMMETRY",
    "AdamRates",
    "Chain",
    "Exp",
    "Log",
    "Power",
    "ScalarFunction",
    "Sigmoid",
    "adam_update",
    "add_ridge",
    "angle_over_sine",
    "apply_derivative",
    "apply_function",
    "as_tensor",
    "asinhc",
    "at_least_float32",
    "available_backends",
    "bracket",
    "checked_eigenpairs",
    "cholesky",
    "cholesky_frames",
    "clamp_eigenvalues",
    "complement",
    "congruence",
    "deviations",
    "divide_channels",
    "eye_like",
    "fixed_point",
    "floored",
    "frobenius",
    "hat",
    "inverse_root",
    "is_definite",
    "is_singular",
    "is_well_resolved",
    "iterate",
    "loewner",
    "log_distances",
    "log_distances_gradient",
    "log_size",
    "made_definite",
    "matrix_exp",
    "mean_variance",
    "newton_point",
    "orthonormalise",
    "polar",
    "remove_drift",
    "require_finite",
    "require_spd",
    "require_symmetric",
    "root",
    "rotation_exp",
    "rotation_log",
    "rotation_vector",
    "scale_if_all_below",
    "screen",
    "sinc",
    "singular_mask",
    "sinhc",
    "skew",
    "solve_lower",
    "solve_lyapunov",
    "spd_mean",
    "square_matrices",
    "standardised",
    "sym",
    "trace",
    "variances",
    "vee",
    "whitened_function",
    "whitened_log",
    "widened",
    "working_tensor",
]
