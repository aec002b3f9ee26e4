"""The `torchriem` command. Results go to standard output, and everything else to standard error."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence

from torchriem.cli._parser import parse

__all__ = ["main"]

# Torch reports a failed allocation as a plain RuntimeError, in each allocator's own words.
_OUT_OF_MEMORY = re.compile(
    r"can't allocate memory|out of memory|not enough memory|bad_alloc|Cannot allocate memory"
    r"|Storage size calculation overflowed|can't start new thread"
)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _one_line(error: Exception, expected: tuple[type[Exception], ...]) -> str | None:
    """What to tell the user, or None for a fault of the program's own."""
    if isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    ):
        asked = re.search(r"allocate (\d+) bytes", str(error))
        size = f" for {int(asked[1]) / 2**30:.3g} GiB" if asked else ""
        return (
            f"out of memory{size}. Check the order of the data's axes; use fewer samples or "
            "channels, or a smaller batch"
        )
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, (ValueError, OSError, ImportError, *expected)):
        return str(error) or type(error).__name__
    return None


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status.

    Example:
        >>> import numpy as np, pathlib, tempfile
        >>> from torchriem.cli import main
        >>> path = pathlib.Path(tempfile.mkdtemp(), "matrices.npz")
        >>> np.savez(path, X=np.tile(np.eye(3), (4, 1, 1)), y=[0, 0, 1, 1])
        >>> main(["inspect", str(path)])  # doctest: +ELLIPSIS
        read ...matrices.npz: X, y from y
        4 covariances of 3 x 3
        2 class(es): 0 (2), 1 (2)
        no groups
        0
    """
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # On Windows, a pipe or a file takes the system's code page, which lacks most letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = parse(sys.argv[1:] if argv is None else argv)
    from torchriem.cli import _commands

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            getattr(_commands, arguments.command.replace("-", "_"))(arguments)
        except KeyboardInterrupt:
            advice = "a training run continues with --resume"
            if arguments.command == "compare":
                advice = "the same command continues the comparison"
            print(f"interrupted; {advice}", file=sys.stderr)
            return 130
        except Exception as error:
            message = _one_line(error, _commands.RUN_ERRORS)
            if message is None or os.environ.get("TORCHRIEM_DEBUG"):
                raise
            print(f"error: {message}", file=sys.stderr)
            return 1
    return 0
