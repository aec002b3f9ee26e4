"""What other packages use of `training` beyond its public names. It may change at any time."""

from torchriem.training._config import (
    Config,
    ModelRunConfig,
    PreprocessingConfig,
    Seed,
    SplitConfig,
    TrainingConfig,
)
from torchriem.training._config_files import first_difference, read_config, with_overrides
from torchriem.training._fitting import class_list, encode, label_names, resolve_model
from torchriem.training._model import Model, build_network, logits_of
from torchriem.training._predictions import predict_file
from torchriem.training._preprocessing import Preprocessing, channel_scales, typical_scale
from torchriem.training._ranks import is_first_rank, joined
from torchriem.training._resuming import as_started, fingerprint, open_run
from torchriem.training._run import load_data, run
from torchriem.training._splits import (
    MIN_GROUPS_TO_HOLD_OUT,
    Split,
    hold_out,
    in_groups,
    make_split,
)
from torchriem.training._test_results import ADAPT_NOTE, draw_test_results, scores_on_test

__all__ = [
    "ADAPT_NOTE",
    "MIN_GROUPS_TO_HOLD_OUT",
    "Config",
    "Model",
    "ModelRunConfig",
    "Preprocessing",
    "PreprocessingConfig",
    "Seed",
    "Split",
    "SplitConfig",
    "TrainingConfig",
    "as_started",
    "build_network",
    "channel_scales",
    "class_list",
    "draw_test_results",
    "encode",
    "fingerprint",
    "first_difference",
    "hold_out",
    "in_groups",
    "is_first_rank",
    "joined",
    "label_names",
    "load_data",
    "logits_of",
    "make_split",
    "open_run",
    "predict_file",
    "read_config",
    "resolve_model",
    "run",
    "scores_on_test",
    "typical_scale",
    "with_overrides",
]
