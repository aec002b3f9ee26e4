"""Running one training over several processes, as torchrun starts them."""

import contextlib
import datetime
import gc
import os
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.distributed as dist

from torchriem.training._rendezvous import fresh_rendezvous


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_first_rank() -> bool:
    return not is_distributed() or dist.get_rank() == 0


@contextlib.contextmanager
def joined(init_method: str | None, timeout: float, device: str) -> Iterator[None]:
    """Join the group that RANK and WORLD_SIZE describe, if they describe one."""
    size = int(os.environ.get("WORLD_SIZE", 1))
    if size == 1:
        if init_method is not None and "WORLD_SIZE" not in os.environ:
            raise ValueError("--init-method needs RANK and WORLD_SIZE in the environment")
        yield
        return
    on_cuda = device.startswith("cuda") and torch.cuda.is_available()
    if on_cuda:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    rank, method = int(os.environ.get("RANK", 0)), init_method or "env://"
    try:
        with fresh_rendezvous(method, rank, size, timeout):
            waiting = datetime.timedelta(seconds=timeout)
            dist.init_process_group("nccl" if on_cuda else "gloo", method, waiting, size, rank)
    except (RuntimeError, TimeoutError) as error:
        raise ConnectionError(
            f"the {size} ranks did not all meet at {method} within {timeout:g} s "
            f"({str(error).splitlines()[0]:.150})"
        ) from error
    try:
        yield
    except BaseException as error:
        _release_frames(error)
        is_lost = isinstance(error, RuntimeError) and "gloo" in str(error).lower()
        if is_lost or isinstance(error, dist.DistError):
            raise ConnectionError(
                f"another rank died, or did not answer within {timeout:g} s; continue with --resume"
            ) from error
        raise
    finally:
        # The group joins its threads only once nothing refers to it. Left to the interpreter's
        # exit, they abort the process.
        gc.collect()
        dist.destroy_process_group()


def _release_frames(error: BaseException | None) -> None:
    while error is not None:
        traceback.clear_frames(error.__traceback__)
        error = error.__cause__ or error.__context__


def from_first_rank[Result](task: Callable[[], Result]) -> Result:
    """Run the task on rank 0 alone; all ranks get its result, or its error."""
    if not is_distributed():
        return task()
    outcome: list[Any] = [None]
    if is_first_rank():
        try:
            outcome[0] = task()
        except (ValueError, OSError, MemoryError) as error:
            outcome[0] = error
    dist.broadcast_object_list(outcome)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]
