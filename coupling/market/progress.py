"""What a user is shown of a run as it goes."""

from __future__ import annotations

import threading
from collections.abc import Callable

from tqdm.auto import tqdm

from coupling.coordinator.run import Round

Progress = bool | Callable[[int, float], None]
_REFRESH_S = 0.5


class Display:
    """Calls the user's function after each round, or keeps a line with a running clock."""

    def __init__(self, progress: Progress) -> None:
        self._callback = progress if callable(progress) else None
        self._round, self._closed, self._bar = 0, threading.Event(), None
        if progress and not self._callback:
            self._bar = tqdm(desc="reading", bar_format="{desc} [{elapsed}]", leave=False)
            self._clock = threading.Thread(target=self._keep_time, args=[self._bar], daemon=True)
            self._clock.start()

    def _keep_time(self, bar: tqdm) -> None:
        while not self._closed.wait(_REFRESH_S):
            bar.refresh()

    def watch(self, result: Round) -> None:
        self._round += 1
        if self._callback:
            self._callback(self._round, result.mismatch_mw)
        elif not result.converged:
            self.report(f"round {self._round + 1}, mismatch {result.mismatch_mw:.3g} MW")

    def report(self, text: str) -> None:
        if self._bar is not None:
            self._bar.set_description_str(text)

    def close(self) -> None:
        self._closed.set()
        if self._bar is not None:
            self._clock.join()
            self._bar.close()
