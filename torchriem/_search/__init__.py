"""The search behind "auto" and ChartNet: from samples to an ensemble of public layers."""

from torchriem._search._blend import Blend, Member, solved
from torchriem._search._examples import Examples
from torchriem._search._front_ends import (
    Layout,
    fit_front_end,
    front_end,
    needs_one_unit,
    uses_labels,
)
from torchriem._search._stack import (
    NetworkOptions,
    best_front_end,
    search,
    stack_weights,
    views_to_try,
)
from torchriem._search._views import Space, View

__all__ = [
    "Blend",
    "Examples",
    "Layout",
    "Member",
    "NetworkOptions",
    "Space",
    "View",
    "best_front_end",
    "fit_front_end",
    "front_end",
    "needs_one_unit",
    "search",
    "solved",
    "stack_weights",
    "uses_labels",
    "views_to_try",
]
