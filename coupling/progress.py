"""The one line that shows how a call is getting on.

A public function opens it, and any code beneath may then say what is being done, or count work off.
A call within another shares that one's line.
"""

from __future__ import annotations

import inspect
import math
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar, cast

#: What the keyword `progress` means.
MEANING = (
    "Whether to show how far it is. By default it does on a terminal or in a notebook, after two "
    "seconds. True shows it anywhere, and at once."
)
DELAY_S, _REFRESH_S = 2.0, 0.5
_PLAIN = "{desc} [{elapsed}]"

Function = TypeVar("Function", bound=Callable[..., Any])


def is_watched() -> bool:
    """Whether someone is likely to be looking, and not a log."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class _Line:
    """A thread keeps its clock running, also within a long solve."""

    def __init__(self, text: str, is_asked_for: bool) -> None:
        from tqdm import tqdm  # only a call that shows progress pays for the import

        columns, rows = shutil.get_terminal_size()  # tqdm shows nothing if a terminal gives 0
        looks = {"bar_format": _PLAIN, "ncols": columns - 1, "nrows": rows, "leave": False}
        self.bar = tqdm(desc=text, delay=math.inf, smoothing=0, **looks)
        self._is_asked_for, self._shown_from = is_asked_for, time.monotonic() + DELAY_S
        self._closed = threading.Event()
        self._clock = threading.Thread(target=self._keep_time, daemon=True)
        self._clock.start()

    @property
    def is_shown(self) -> bool:
        return not self.bar.delay

    def say(self, text: str) -> None:
        self.bar.set_description_str(text, refresh=False)
        if self._is_asked_for:
            self._show()

    def _keep_time(self) -> None:
        while not self._closed.wait(_REFRESH_S):
            if self.is_shown or time.monotonic() >= self._shown_from:
                self._show()

    def _show(self) -> None:
        self.bar.delay = 0
        self.bar.refresh()

    def close(self) -> None:
        self._closed.set()
        self._clock.join()
        self.bar.close()


_is_open = ContextVar("is_open", default=False)
_line: ContextVar[_Line | None] = ContextVar("line", default=None)


@contextmanager
def showing(progress: bool | None, text: str) -> Iterator[None]:
    """The context of a public function, which begins by doing what the text says."""
    if _is_open.get():
        if outer := _line.get():
            outer.bar.set_description_str(text, refresh=False)
        yield
        return
    is_wanted = is_watched() if progress is None else progress
    line = _Line(text, bool(progress)) if is_wanted else None
    tokens = _is_open.set(True), _line.set(line)
    try:
        yield
    finally:
        _is_open.reset(tokens[0])
        _line.reset(tokens[1])
        if line:
            line.close()


def shows_progress(text: str) -> Callable[[Function], Function]:
    """For a public function. If it has the keyword `progress`, its docstring then explains that."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def shown(*arguments: Any, **keywords: Any) -> Any:
            with showing(keywords.get("progress"), text):
                return function(*arguments, **keywords)

        doc = inspect.getdoc(function) or ""
        if "progress" in inspect.signature(function).parameters and "progress: " not in doc:
            heading = "" if "\nArgs:\n" in doc else "\n\nArgs:"
            shown.__doc__ = f"{doc}{heading}\n    progress: {MEANING}"
        return cast(Function, shown)

    return decorate


def report(text: str) -> None:
    if line := _line.get():
        line.say(text)


@contextmanager
def counting(total: int, unit: str) -> Iterator[None]:
    """Show how much of some work is done, and the time left."""
    if line := _line.get():
        line.bar.total, line.bar.unit, line.bar.bar_format = total, unit, None
        line.bar.n = line.bar.initial = 0
    try:
        yield
    finally:
        if line:
            line.bar.total, line.bar.bar_format = None, _PLAIN


def count_off(count: int = 1, is_resumed: bool = False) -> None:
    """What is resumed took no time, so it has no part in the estimate."""
    if line := _line.get():
        line.bar.n += count
        line.bar.initial += count * is_resumed


def set_aside() -> Any:
    """A context in which other text may be written."""
    line = _line.get()
    return line.bar.external_write_mode(sys.stderr) if line and line.is_shown else nullcontext()
