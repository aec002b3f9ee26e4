"""What other packages use of `training` beyond its public names. It may change at any time."""

from torchriem.training._architectures import Architecture, architecture_of
from torchriem.training._config import Config, PreprocessingConfig, SplitRunConfig, TrainingConfig
from torchriem.training._estimator_inputs import dataset_from, plain
from torchriem.training._input_kinds import resolve_input
from torchriem.training._inputs import Inputs
from torchriem.training._model import Model
from torchriem.training._predictions import calibrate_file, export_file, predict_file
from torchriem.training._preprocessing import count_singular, lost_channels, preprocessing_steps
from torchriem.training._ranks import is_first_rank, joined
from torchriem.training._report import Results, write_report
from torchriem.training._run import data_of_run, load_data, run
from torchriem.training._tasks import task_named
from torchriem.training._tasks._task import Task
from torchriem.training._test_results import ADAPT_NOTE, draw_test_results, scores_on_test, summary

__all__ = [
    "ADAPT_NOTE",
    "Architecture",
    "Config",
    "Inputs",
    "Model",
    "PreprocessingConfig",
    "Results",
    "SplitRunConfig",
    "Task",
    "TrainingConfig",
    "architecture_of",
    "calibrate_file",
    "count_singular",
    "data_of_run",
    "dataset_from",
    "draw_test_results",
    "export_file",
    "is_first_rank",
    "joined",
    "load_data",
    "lost_channels",
    "plain",
    "predict_file",
    "preprocessing_steps",
    "resolve_input",
    "run",
    "scores_on_test",
    "summary",
    "task_named",
    "write_report",
]
