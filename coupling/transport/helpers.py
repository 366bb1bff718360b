"""Helper processes, which host some of a run's operators so that the areas use several cores.

Threads would not do, as most of an area's work holds Python's lock. A helper takes a second to
start, so it is kept for later runs, and ends once it has been idle for some minutes. It runs the
same code on the same numbers, so a result is the same to the last bit wherever an area is hosted.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any

from loky.backend.context import cpu_count, get_context

from coupling.errors import CouplingError, WorkerError
from coupling.grid.data import Grid
from coupling.model.compiled import Compiled
from coupling.operator.operator import Operator
from coupling.operator.result import AreaResult
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Reply, Request
from coupling.solver.threads import single_threaded_algebra

MOST_HELPERS = 3  # each needs some 150 MB
#: An idle helper gets no new run after so long. It ends after twice that, so none ends in use.
_IDLE_S = 150.0
_LAST_WORDS_S = 2.0  # for a helper that has closed its pipe to end by itself, with its own code

_HOSTED: dict[str, list[Operator]] = {}  # in a helper: the operators of each run


# A helper makes the next four calls when it is sent them.


def load(run: str, areas: list[Grid], models: list[Compiled] | None) -> None:
    """A run's first call brings its areas' models."""
    if models is not None:
        _HOSTED[run] = [Operator(None, model) for model in models]
    for operator, area in zip(_HOSTED[run], areas, strict=True):
        operator.load(area)


def replies(run: str, requests: list[Request[Reply]]) -> list[Reply | Exception]:
    with single_threaded_algebra():
        answers = list(map(reply_or_error, _HOSTED[run], requests))
    return [_with_traceback(each) if isinstance(each, Exception) else each for each in answers]


def results(run: str, market: MarketName) -> list[AreaResult]:
    return [operator.results[market] for operator in _HOSTED[run]]


def _drop(run: str) -> None:
    _HOSTED.pop(run, None)


def reply_or_error(operator: Operator, request: Request[Reply]) -> Reply | Exception:
    """An error is returned, so that the first area's is raised wherever that is hosted."""
    try:
        return operator.reply(request)
    except Exception as error:
        return error


def without_errors(answers: list[Any]) -> list[Any]:
    """Raises the first that is an error."""
    for answer in answers:
        if isinstance(answer, Exception):
            raise answer
    return answers


def _with_traceback(error: Exception) -> Exception:
    """A fault's traceback doesn't pass between processes, so it goes as a note."""
    if not isinstance(error, CouplingError):
        error.add_note("In a helper process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return error


def _serve(connection: Connection) -> None:
    """A helper's life: it says that it is ready, and then makes each call that it is sent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller decides what Ctrl-C ends
    with suppress(EOFError, OSError):
        connection.send(None)
        while connection.poll(None if _HOSTED else 2 * _IDLE_S):
            function, arguments = connection.recv()
            try:
                answer = function(*arguments)
            except Exception as error:
                answer = _with_traceback(error)
            connection.send(answer)


@contextmanager
def parents_imports_only() -> Iterator[None]:
    """Python processes that start meanwhile import nothing from where this one would not.

    They would look in the working folder first, until they are given this one's path. It takes the
    environment, as the libraries also start processes of their own to watch over ours.
    """
    changes = {"PYTHONSAFEPATH": "1"}
    changes |= {"PYTHONPATH": ""} if sys.flags.ignore_environment else {}
    changes |= {"PYTHONNOUSERSITE": "1"} if sys.flags.no_user_site else {}
    before = {name: os.environ[name] for name in changes if name in os.environ}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name in changes:
            os.environ.pop(name, None)
        os.environ.update(before)


def _how_it_ended(code: int | None) -> str:
    if code == -9:
        return "it was killed, as the system does when memory runs out"
    if code is not None and code < 0:
        return f"it ended on signal {-code} ({signal.strsignal(-code)})"
    return f"it ended with exit code {code}, after printing any error of its own"


class Helper:
    """One process. The runs of one thread may share it, as each waits for its own answer."""

    def __init__(self) -> None:
        context = get_context("loky")  # unlike Python's own, it doesn't run the user's script again
        self._connection, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        with parents_imports_only():
            self._process.start()
        far_end.close()
        self._unanswered, self._is_starting, self._last_use = 1, True, time.monotonic()
        self.runs: set[str] = set()
        self.thread = threading.get_ident()

    @property
    def is_ready(self) -> bool:
        return not self._is_starting or self._connection.poll()

    @property
    def is_spent(self) -> bool:
        """Whether it has ended, or has been idle for so long that it may end at any time."""
        is_stale = not self.runs and time.monotonic() - self._last_use > _IDLE_S
        return is_stale or not self._process.is_alive()

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Have it make a call, and go on without waiting."""
        with self._ending_on_failure():
            self._unanswered, self._is_starting = self._unanswered + 1, False
            self._connection.send((function, arguments))

    def answer(self) -> Any:
        """What the last call returned. It raises the error of any call since the last answer."""
        answers = []
        with self._ending_on_failure():
            while self._unanswered:
                if self._connection.poll(0.1):  # an endless wait can be deaf to Ctrl-C
                    answers.append(self._connection.recv())
                    self._unanswered -= 1
        return without_errors(answers)[-1]

    @contextmanager
    def _ending_on_failure(self) -> Iterator[None]:
        """After Ctrl-C too, as half a message may then be on its way."""
        try:
            yield
        except BaseException as error:
            if is_lost := isinstance(error, EOFError | OSError):
                self._process.join(_LAST_WORDS_S)
            self.end()
            if not is_lost:
                raise
            raise WorkerError(
                f"A helper process was lost: {_how_it_ended(self._process.exitcode)}. Run again. "
                "To use no helper, set the environment variable LOKY_MAX_CPU_COUNT to 1."
            ) from error

    def release(self, run: str) -> None:
        with suppress(WorkerError):
            self.send(_drop, run)
        self._last_use = time.monotonic()
        with _lock:  # only now may another thread take it
            self.runs.discard(run)

    def end(self) -> None:
        self._process.terminate()
        self._process.join()


_lock = threading.Lock()
_helpers: dict[int, list[Helper]] = {}  # by process, as a forked one can't use its parent's


def spare_cores() -> int:
    """A daemon, such as a worker of `multiprocessing.Pool`, may start no process."""
    if multiprocessing.current_process().daemon:
        return 0
    return int(cpu_count()) - 1


def helpers_for(run: str, count: int, waits: bool) -> list[Helper]:
    """Start so many, unless they run already. Gives those that are ready, or if it `waits`, all.

    One that another thread is using is left to it, and not replaced: the cores are busy already.
    """
    with _lock:
        running = _helpers.setdefault(os.getpid(), [])
        for helper in [helper for helper in running if helper.is_spent]:
            helper.end()
            running.remove(helper)
        with suppress(OSError):  # this system allows no further process
            while len(running) < count:
                running.append(Helper())
        thread = threading.get_ident()
        free = (helper for helper in running if not helper.runs or helper.thread == thread)
        usable = [helper for helper in free if waits or helper.is_ready][:count]
        for helper in usable:
            helper.runs.add(run)
            helper.thread = thread
        return usable
