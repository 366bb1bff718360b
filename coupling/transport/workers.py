"""Areas on the workers of a Dask cluster. A worker is sent only its areas' data and messages."""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import KilledWorker, get_worker, secede

from coupling.errors import WorkerError
from coupling.grid.data import Grid
from coupling.operator.operator import Operator
from coupling.operator.result import AreaResult
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Reply, Request
from coupling.protocol.terms import MarketFactory
from coupling.solver.threads import single_threaded_algebra
from coupling.transport.cluster import LOOK_EVERY_S, Cluster

_ATTEMPTS = 5
_STAYING: set[str] = set()
_HOSTED: dict[str, Operator] = {}  # on a worker; outside Dask's store, which may copy or drop


class _Forgotten(Exception):
    """The worker has been restarted since the area was placed on it."""


def _load(key: str, area: Grid, black_box: MarketFactory | None) -> None:
    _HOSTED.setdefault(key, Operator(black_box)).load(area)


def _result(key: str, market: MarketName) -> AreaResult:
    if key not in _HOSTED:
        raise _Forgotten
    return _HOSTED[key].results[market]


def _reply(key: str, request: Request[Reply]) -> Reply:
    if key not in _HOSTED:
        raise _Forgotten
    with single_threaded_algebra():
        return _HOSTED[key].reply(request)


def _stay(key: str) -> None:
    """A task that lasts as long as the run, as a cluster that adapts retires no worker with one.

    It ends, and drops the area, once it is cancelled or the caller is gone.
    """
    worker = get_worker()
    task = worker.get_current_task()
    secede()
    _STAYING.add(key)
    try:
        while getattr(worker.state.tasks.get(task), "state", "") in ("executing", "long-running"):
            if worker.status.name.startswith("clos"):
                break
            time.sleep(LOOK_EVERY_S / 5)
    finally:
        _STAYING.discard(key)
        _HOSTED.pop(key, None)


def _is_staying(key: str) -> bool:
    return key in _STAYING


class WorkerOperators:
    """A `Transport`. It deals the areas out to the workers, one each if there are enough.

    A lost area is not rebuilt elsewhere, as that would hand its data to another area's worker.
    """

    def __init__(
        self,
        cluster: Cluster,
        areas: list[Any],
        factories: Sequence[MarketFactory | None],
    ) -> None:
        self._cluster, self._client = cluster, cluster.client
        self._areas, self._factories = areas, factories
        self._workers: list[str] = []
        self._stays: list[Any] = []

    def _settle_in(self) -> None:
        """Until a worker is held it may be retired, and has no data yet. Then try another."""
        for attempt in range(_ATTEMPTS, 0, -1):
            workers = self._cluster.awaited_workers()
            self._workers = [workers[k % len(workers)] for k in range(len(self._areas))]
            self._keys = [uuid.uuid4().hex for _ in self._areas]
            self._stays = [self._submit(_stay, area) for area in range(len(self._areas))]
            try:
                while not all(self._call(_is_staying, [()] * len(self._areas))):
                    time.sleep(LOOK_EVERY_S / 5)
                return
            except WorkerError:
                self.close()
                if attempt == 1:
                    raise

    def load(self, areas: list[Grid]) -> None:
        if not self._stays:
            self._settle_in()
        self._call(_load, list(zip(areas, self._factories, strict=True)))

    def results(self, market: MarketName) -> list[AreaResult]:
        return self._call(_result, [(market,)] * len(self._areas))

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        return self._call(_reply, [(request,) for request in requests])

    def close(self) -> None:
        with suppress(Exception):  # the scheduler may be gone
            self._client.cancel(self._stays)

    def _submit(self, function: Callable[..., Any], area: int, *arguments: Any) -> Any:
        place = {"workers": [self._workers[area]], "allow_other_workers": False}
        return self._client.submit(function, self._keys[area], *arguments, pure=False, **place)

    def _call(self, function: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> list[Any]:
        futures = [
            self._submit(function, area, *its_arguments)
            for area, its_arguments in enumerate(arguments)
        ]
        try:
            return [self._awaited(area, futures) for area in range(len(futures))]
        except BaseException:
            with suppress(Exception):
                self._client.cancel(futures)
            raise
        finally:
            for future in futures:  # a result that is kept would keep its worker from retiring
                future.release()

    def _awaited(self, area: int, futures: list[Any]) -> Any:
        """Wait in short spells: a task that is pinned to a dead worker would wait for ever."""
        while True:
            try:
                return futures[area].result(timeout=LOOK_EVERY_S)
            except TimeoutError:
                if futures[area].status == "error":
                    raise
                alive = self._cluster.threads()
                if lost := [k for k, worker in enumerate(self._workers) if worker not in alive]:
                    raise self._lost(lost) from None
            except (KilledWorker, CancelledError, _Forgotten):
                raise self._lost([area]) from None

    def _lost(self, areas: list[int]) -> WorkerError:
        names = ", ".join(f"area {self._areas[k]} ({self._workers[k]})" for k in areas)
        return WorkerError(f"The worker of {names} was lost. Restart it, and run again.")
