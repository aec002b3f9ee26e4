"""From signals to the matrices that a network takes, by steps that are written as text."""

from torchriem.training._front_ends._chain import FrontEnd
from torchriem.training._front_ends._on_data import behind, fit_front_end, new_front_end, raw_trials

__all__ = ["FrontEnd", "behind", "fit_front_end", "new_front_end", "raw_trials"]
