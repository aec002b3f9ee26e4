"""What a network is trained to predict. A new task is a file here, and a line in the table."""

from torchriem._errors import require_choice
from torchriem.training._tasks._classification import Classification
from torchriem.training._tasks._regression import Regression
from torchriem.training._tasks._task import Task

TASKS: dict[str, type[Task]] = {
    "classification": Classification,
    "regression": Regression,
}


def task_named(name: str) -> type[Task]:
    require_choice("task", name, tuple(TASKS))
    return TASKS[name]
