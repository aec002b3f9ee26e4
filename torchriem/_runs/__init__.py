"""What training and federation share: run folders, stored files, splits and reports."""

from torchriem._runs import _files as files
from torchriem._runs._config_files import (
    first_difference,
    read_config,
    with_full_path,
    with_overrides,
)
from torchriem._runs._design import Design
from torchriem._runs._folder import (
    as_started,
    checksum_of,
    claimed,
    fingerprint,
    locked,
    open_run,
    split_of_run,
    split_state,
)
from torchriem._runs._guard import Split, cautions
from torchriem._runs._reports import (
    can_plot,
    plot_confusion,
    plot_differences,
    plot_history,
    plot_predicted,
    say,
    say_what_was_read,
)
from torchriem._runs._splits import (
    MIN_GROUPS_TO_HOLD_OUT,
    SplitConfig,
    block_folds,
    cross_validation_splits,
    drawn_groups,
    group_folds,
    in_groups,
    make_split,
    validation_folds,
    with_validation,
)
from torchriem._runs._ties import codes, distances_to_training, firsts, sketches

__all__ = [
    "MIN_GROUPS_TO_HOLD_OUT",
    "Design",
    "Split",
    "SplitConfig",
    "as_started",
    "block_folds",
    "can_plot",
    "cautions",
    "checksum_of",
    "claimed",
    "codes",
    "cross_validation_splits",
    "distances_to_training",
    "drawn_groups",
    "files",
    "fingerprint",
    "first_difference",
    "firsts",
    "group_folds",
    "in_groups",
    "locked",
    "make_split",
    "open_run",
    "plot_confusion",
    "plot_differences",
    "plot_history",
    "plot_predicted",
    "read_config",
    "say",
    "say_what_was_read",
    "sketches",
    "split_of_run",
    "split_state",
    "validation_folds",
    "with_full_path",
    "with_overrides",
    "with_validation",
]
