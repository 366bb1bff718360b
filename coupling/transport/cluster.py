"""A Dask cluster as a run needs it: with workers, each of which has this very package."""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from coupling.checks import check_number
from coupling.errors import InputError, WorkerError, listed

WAIT_S = 600.0  # a cluster behind a job queue takes minutes to start
LOOK_EVERY_S = 0.25


def _build_reader() -> Callable[[], str]:
    """The function is a local one, so that it is sent whole to where the package may be missing."""

    def build() -> str:
        import hashlib
        import importlib.util
        import pathlib

        if (spec := importlib.util.find_spec("coupling")) is None or spec.origin is None:
            return ""
        folder = pathlib.Path(spec.origin).parent
        files = sorted(folder.rglob("*.py"), key=lambda path: path.parts)
        texts = (path.read_text("utf-8") for path in files if "networks" not in path.parts[-2:])
        return hashlib.sha256("".join(texts).encode()).hexdigest()

    return build


class Cluster:
    def __init__(self, client: Any, wait_s: float) -> None:
        if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
            raise InputError(
                f"client must be a dask.distributed.Client, not {type(client).__name__}."
            )
        check_number("wait_s", wait_s, lambda value: value >= 0, "a number of seconds from 0")
        self.client, self._wait_s, self._last_seen = client, wait_s, time.monotonic()
        self._build, self._checked = _build_reader()(), set[str]()
        self._check({"The scheduler": self._asked(client.run_on_scheduler, _build_reader())})

    def threads(self) -> dict[str, int]:
        """By the address of each worker that the cluster has now."""
        threads = self._asked(self.client.nthreads)
        if new := sorted(set(threads) - self._checked):
            builds = self._asked(self.client.run, _build_reader(), workers=new, on_error="ignore")
            self._check({f"The worker {address}": build for address, build in builds.items()})
            self._checked |= set(builds)
        if threads:
            self._last_seen = time.monotonic()
        return dict(sorted(threads.items()))

    def check_patience(self) -> None:
        if time.monotonic() - self._last_seen > self._wait_s + LOOK_EVERY_S:
            raise WorkerError(
                f"The Dask cluster has had no workers for {self._wait_s:g} s. Start some, or "
                "raise wait_s (--wait)."
            )

    def awaited_workers(self) -> list[str]:
        """A task waits meanwhile, so that a cluster that adapts sees a reason to grow."""
        waiting = self.client.submit(int, pure=False)
        try:
            while not (threads := self.threads()):
                self.check_patience()
                time.sleep(LOOK_EVERY_S)
        finally:
            waiting.release()
        return list(threads)

    def _asked(self, call: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if self.client.status != "running":
            raise WorkerError("The Dask client is not connected. Connect it to a scheduler.")
        try:
            return call(*arguments, **keywords)
        except (OSError, CancelledError) as error:
            raise WorkerError(
                f"The Dask scheduler doesn't answer ({error}). Restart it."
            ) from error

    def _check(self, builds: dict[str, str]) -> None:
        faults = [
            f"{who} has {'another' if build else 'no'} release of pandapower-coupling"
            for who, build in builds.items()
            if build != self._build
        ]
        if faults:
            raise WorkerError(f"{listed(faults, 3)}. Install the one that runs here, and restart.")
