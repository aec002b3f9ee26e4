"""The `torchriem` command. Results go to standard output, and everything else to standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

from torchriem.cli._parser import build_parser

__all__ = ["main"]


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from torchriem.cli import _commands

    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            getattr(_commands, arguments.command.replace("-", "_"))(arguments)
        except KeyboardInterrupt:
            print("interrupted; a training run continues with --resume", file=sys.stderr)
            return 130
        except (ValueError, OSError, ImportError, MemoryError, *_commands.RUN_ERRORS) as error:
            if os.environ.get("TORCHRIEM_DEBUG"):
                raise
            named = isinstance(error, OSError) and error.filename
            message = (
                f"{error.filename}: {error.strerror}"
                if isinstance(error, OSError) and named
                else error
            )
            print(f"error: {str(message) or type(error).__name__}", file=sys.stderr)
            return 1
    return 0
