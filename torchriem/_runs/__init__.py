"""What training and federation share: run folders, stored files, splits and reports."""

from torchriem._runs import _files as files
from torchriem._runs._config_files import (
    first_difference,
    read_config,
    with_full_path,
    with_overrides,
)
from torchriem._runs._folder import as_started, earlier_checkpoint, fingerprint, open_run
from torchriem._runs._reports import (
    can_plot,
    plot_confusion,
    plot_history,
    plot_predicted,
    say,
    say_what_was_read,
)
from torchriem._runs._splits import (
    MIN_GROUPS_TO_HOLD_OUT,
    Split,
    SplitConfig,
    block_folds,
    cross_validation_splits,
    group_folds,
    hold_out,
    in_groups,
    make_split,
    validation_folds,
)

__all__ = [
    "MIN_GROUPS_TO_HOLD_OUT",
    "Split",
    "SplitConfig",
    "as_started",
    "block_folds",
    "can_plot",
    "cross_validation_splits",
    "earlier_checkpoint",
    "files",
    "fingerprint",
    "first_difference",
    "group_folds",
    "hold_out",
    "in_groups",
    "make_split",
    "open_run",
    "plot_confusion",
    "plot_history",
    "plot_predicted",
    "read_config",
    "say",
    "say_what_was_read",
    "validation_folds",
    "with_full_path",
    "with_overrides",
]
