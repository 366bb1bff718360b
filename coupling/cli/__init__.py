"""The `coupling` command: from its flags to its work, and from errors to exit codes."""

from __future__ import annotations

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib import import_module
from typing import Any

from coupling.cli.flags import BAD_INPUT, FAILED, INFEASIBLE, INTERRUPTED, build_parser
from coupling.cli.operator_flags import OPERATOR_COMMANDS
from coupling.errors import (
    CouplingError,
    CouplingWarning,
    InfeasibleError,
    InputError,
    ResultWarning,
)
from coupling.progress import showing


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _progress_line(arguments):
            warnings.simplefilter("default", CouplingWarning)
            warnings.simplefilter("ignore", ResultWarning)  # the summary has them
            warnings.showwarning = _show_warning
            with _without_garbage_collection():
                module = "operators" if arguments.command in OPERATOR_COMMANDS else "commands"
                commands = import_module(f"coupling.cli.{module}")  # slow, so --help goes first
            return getattr(commands, arguments.command)(arguments)
    except CouplingError as error:
        print(f"error: {error}", file=sys.stderr)
        codes = {InputError: BAD_INPUT, InfeasibleError: INFEASIBLE}
        return next((code for kind, code in codes.items() if isinstance(error, kind)), FAILED)
    except KeyboardInterrupt:
        resume = " Run the same command to resume." if _can_resume(arguments) else ""
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as under `| head`; the file is written before anything is printed
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except MemoryError:
        print(
            "error: The memory ran out. Clear fewer periods in one market, as `coupling series "
            "--horizon` does, or use a larger machine.",
            file=sys.stderr,
        )
        return FAILED
    except OSError as error:
        print(f"error: {error}", file=sys.stderr)
        return FAILED


def _progress_line(arguments: Namespace) -> AbstractContextManager[None]:
    """One serves the whole command, unless that prints a line for each round."""
    progress = getattr(arguments, "progress", None)
    if progress and arguments.command in ("coordinate", "join"):
        return nullcontext()
    return showing(progress, "starting")


def _can_resume(arguments: Namespace) -> bool:
    """Whether the command keeps a checkpoint or a journal."""
    if arguments.command == "compare":
        return bool(arguments.output or arguments.checkpoint)
    return arguments.command in ("series", "coordinate", "join")


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Speed up imports: collect no garbage during them, and never search what they loaded."""
    if "coupling.cli.common" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, CouplingWarning):
        print(f"warning: {message}", file=sys.stderr)
