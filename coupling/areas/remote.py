"""Areas on the workers of a Dask cluster. A worker is sent only its areas' data and messages."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from distributed import KilledWorker, fire_and_forget

from coupling.areas.messages import Request
from coupling.areas.participant import Participant
from coupling.errors import InputError, WorkerError
from coupling.grid.data import Grid
from coupling.model.protocol import MarketFactory
from coupling.solver.threads import single_threaded_algebra

_LOOK_EVERY_S = 0.5
_HOSTED: dict[str, Participant] = {}  # on a worker; outside Dask's store, which may copy or drop


class _Forgotten(Exception):
    """The worker has been restarted since the area was placed on it."""


def _host(key: str, data: Grid, factory: MarketFactory | None, with_tolls: bool) -> None:
    _HOSTED[key] = Participant(data, factory, with_tolls)


def _reply(key: str, request: Request) -> Any:
    if key not in _HOSTED:
        raise _Forgotten
    with single_threaded_algebra():
        return _HOSTED[key].reply(request)


def _dismiss(key: str) -> None:
    _HOSTED.pop(key, None)


def workers_of(client: Any) -> list[str]:
    """The addresses of the cluster's workers now."""
    if not hasattr(client, "submit") or not hasattr(client, "nthreads"):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}.")
    if client.status != "running":
        raise WorkerError("The Dask client is not connected. Connect it to a scheduler.")
    try:
        return sorted(client.nthreads())
    except (OSError, CancelledError) as error:
        raise WorkerError(f"The Dask scheduler doesn't answer ({error}). Restart it.") from error


class RemoteHosts:
    """Deals the areas out to the workers, one each if there are enough.

    A lost area is not rebuilt elsewhere, as that would hand its data to another area's worker.
    """

    def __init__(
        self,
        client: Any,
        areas: list[Any],
        factories: Sequence[MarketFactory | None],
        with_tolls: bool,
        pulse: Callable[[], None],
    ) -> None:
        workers = workers_of(client)
        if not workers:
            raise WorkerError("The Dask cluster has no workers. Start some, and wait for them.")
        self._client, self._areas, self._pulse = client, areas, pulse
        self._factories, self._with_tolls = factories, with_tolls
        self._workers = [workers[k % len(workers)] for k in range(len(areas))]
        self._keys = [uuid.uuid4().hex for _ in areas]

    def load(self, data: Sequence[Grid]) -> None:
        pairs = zip(data, self._factories, strict=True)
        self._call(_host, [(own, factory, self._with_tolls) for own, factory in pairs])

    def deliver(self, requests: Sequence[Request]) -> list[Any]:
        return self._call(_reply, [(request,) for request in requests])

    def close(self) -> None:
        with suppress(WorkerError):
            alive = workers_of(self._client)
            here = [k for k, worker in enumerate(self._workers) if worker in alive]
            fire_and_forget([self._submit(_dismiss, k) for k in here])

    def _submit(self, function: Callable[..., Any], area: int, *arguments: Any) -> Any:
        place = {"workers": [self._workers[area]], "allow_other_workers": False}
        return self._client.submit(function, self._keys[area], *arguments, pure=False, **place)

    def _call(self, function: Callable[..., Any], arguments: list[tuple[Any, ...]]) -> list[Any]:
        futures = [self._submit(function, area, *own) for area, own in enumerate(arguments)]
        try:
            return [self._result(area, futures) for area in range(len(futures))]
        except BaseException:
            with suppress(Exception):
                self._client.cancel(futures)
            raise

    def _result(self, area: int, futures: list[Any]) -> Any:
        """Wait in short spells: a task that is pinned to a dead worker would wait for ever."""
        while True:
            self._pulse()
            try:
                return futures[area].result(timeout=_LOOK_EVERY_S)
            except TimeoutError:
                if futures[area].status == "error":
                    raise
                alive = workers_of(self._client)
                if lost := [k for k, worker in enumerate(self._workers) if worker not in alive]:
                    raise self._lost(lost) from None
            except (KilledWorker, CancelledError, _Forgotten):
                raise self._lost([area]) from None

    def _lost(self, areas: list[int]) -> WorkerError:
        names = ", ".join(f"area {self._areas[k]} ({self._workers[k]})" for k in areas)
        return WorkerError(f"The worker of {names} was lost. Restart it, and run again.")
