"""The lines by which each side shows how far a market is, and whom it is waiting for."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager

from coupling.progress import DELAY_S, is_watched, showing

Progress = bool | Callable[[str], None] | None

_STAGES = {
    "joining": "joining",
    "border": "finding the ties",
    "relaxed": "finding out who is short",
    "without trade": "market without trade",
    "without contingencies": "market without contingencies",
    "settlement": "settlement",
    "end": "handing out the results",
}
_ALL_ROUNDS_UP_TO, _THEN_EVERY = 30, 10  # that are printed


def stage_text(market: str, round_: int) -> str:
    return _STAGES.get(market, f"{market} market") + f", round {round_}" * (round_ > 0)


def printable(text: str) -> str:
    """Text from the other side, without characters that would steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


class Status:
    """A function gets every line. Of a long run, only some rounds are printed."""

    def __init__(self, progress: Progress) -> None:
        self._progress = is_watched() if progress is None else progress
        self._shown_from = time.monotonic() + DELAY_S * (progress is None)
        self._last_line, self._stage = "", stage_text("joining", 0)

    def say(self, line: str) -> None:
        """Unless it has just been said."""
        if line == self._last_line or time.monotonic() < self._shown_from:
            return
        self._last_line = line
        if callable(self._progress):
            self._progress(line)
        elif self._progress:
            print(printable(line), file=sys.stderr, flush=True)

    def stage(self, market: str, round_: int, is_replayed: bool = False) -> None:
        text = stage_text(market, round_) + " (from the journal)" * is_replayed
        is_shown = (
            round_ <= _ALL_ROUNDS_UP_TO or round_ % _THEN_EVERY == 0 or callable(self._progress)
        )
        if text != self._stage and is_shown:
            self.say(text)
        self._stage = text

    def working(self, text: str) -> AbstractContextManager[None]:
        """The usual progress line, for work before the first of these lines or after the last."""
        return showing(None if self._progress is True else False, text)

    def waiting(self, for_whom: str) -> None:
        self.say(f"{self._stage}: waiting for {for_whom}")
