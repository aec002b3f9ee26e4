"""Keeps a file:// rendezvous that a killed run left behind from misleading the next one."""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlparse
from urllib.request import url2pathname

_POLL_SECONDS = 0.02


@contextlib.contextmanager
def fresh_rendezvous(url: str, rank: int, size: int, timeout: float) -> Iterator[None]:
    """Rank 0 removes the old file, and no other rank goes on before it knows that.

    Each of the others leaves a mark and waits for its removal, which only a live rank 0 does.
    """
    if urlparse(url).scheme != "file":
        yield
        return
    path = Path(url2pathname(urlparse(url).path))
    marks = [path.with_name(f".{path.name}.rank{other}") for other in range(size)]
    if rank:
        _wait_for_removal(marks[rank], timeout)
        yield
        return
    path.unlink(missing_ok=True)
    have_met = threading.Event()

    def remove_marks() -> None:
        # Over and over, since the first mark of a rank may be one that a killed run left.
        while not have_met.wait(_POLL_SECONDS):
            for mark in marks:
                mark.unlink(missing_ok=True)

    usher = threading.Thread(target=remove_marks, daemon=True)
    usher.start()
    try:
        yield
    finally:
        have_met.set()
        usher.join()


def _wait_for_removal(mark: Path, timeout: float) -> None:
    mark.touch()
    deadline = time.monotonic() + timeout
    while mark.exists():
        if time.monotonic() > deadline:
            mark.unlink(missing_ok=True)
            raise TimeoutError("rank 0 did not come")
        time.sleep(_POLL_SECONDS)
