"""What other packages use of `privacy` beyond its public names. It may change at any time."""

from torchriem.privacy._accounting import Release, calibrate
from torchriem.privacy._gradients import Loss, count_examples, require_private_model
from torchriem.privacy._model_state import fix_units, require_public_state
from torchriem.privacy._optimizers import svrg_releases
from torchriem.privacy._rows import row_keys
from torchriem.privacy._sums import noisy_sums

__all__ = [
    "Loss",
    "Release",
    "calibrate",
    "count_examples",
    "fix_units",
    "noisy_sums",
    "require_private_model",
    "require_public_state",
    "row_keys",
    "svrg_releases",
]
