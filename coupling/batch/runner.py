"""Running batches, here or on a Dask cluster, with progress and a checkpoint."""

from __future__ import annotations

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import xarray as xr
from tqdm.auto import tqdm

from coupling.areas.cluster import LOOK_EVERY_S, Cluster
from coupling.batch.checkpoint import Checkpoint
from coupling.errors import WorkerError


@dataclass(frozen=True)
class Batch:
    """Some markets that are cleared in one go. Its result depends on nothing outside it.

    `upgrade` brings a saved result up to this release, or gives None if it must be run again.
    """

    run: Callable[..., xr.Dataset]
    size: int
    upgrade: Callable[[xr.Dataset], xr.Dataset | None]


def run_batches(
    batches: Sequence[Batch],
    inputs: Callable[[], dict[str, str]],
    cluster: Cluster | None,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    is_chain: bool = False,
) -> list[xr.Dataset]:
    """Each batch's result. `inputs` gives the digests that a checkpoint must match.

    In a chain they run in turn, and each is given the result of the one before.
    """
    with ExitStack() as stack:
        store = (
            None if checkpoint is None else stack.enter_context(Checkpoint(checkpoint, inputs()))
        )
        saved = {k: store.load(k) if store else None for k in range(len(batches))}
        usable = {k: batches[k].upgrade(found) for k, found in saved.items() if found is not None}
        results = {k: result for k, result in usable.items() if result is not None}
        to_do = {k: batch for k, batch in enumerate(batches) if k not in results}
        total, done = sum(b.size for b in batches), sum(batches[k].size for k in results)
        bar = stack.enter_context(
            tqdm(total=total, initial=done, unit="market", smoothing=0.05, disable=not progress)
        )
        run = _here if cluster is None else partial(_on_cluster, cluster=cluster)
        finished = _in_turn(to_do, results, run) if is_chain else run(to_do)
        for k, result in stack.enter_context(closing(finished)):  # type: ignore[type-var]
            if store:
                store.save(k, result)
            results[k] = result
            bar.update(batches[k].size)
    return [results[k] for k in range(len(batches))]


def _in_turn(
    batches: dict[int, Batch], results: dict[int, xr.Dataset], run: Callable[..., Any]
) -> Iterator[tuple[int, xr.Dataset]]:
    for k, batch in batches.items():
        yield from run({k: replace(batch, run=partial(batch.run, results.get(k - 1)))})


def _here(batches: dict[int, Batch]) -> Iterator[tuple[int, xr.Dataset]]:
    for k, batch in batches.items():
        yield k, batch.run()


def _on_cluster(batches: dict[int, Batch], cluster: Cluster) -> Iterator[tuple[int, xr.Dataset]]:
    """Keep a few batches in flight for each thread. Dask reruns those of a worker that dies."""
    from distributed import KilledWorker  # slow to import

    client, waiting = cluster.client, iter(batches.items())
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            room = 2 * max(sum(cluster.threads().values()), 1) - len(running)
            for k, batch in islice(waiting, max(room, 0)):
                future = client.submit(_run, batch.run, pure=False)
                future.add_done_callback(finished.put)
                running[future] = k
            if not running:
                return
            try:
                future = finished.get(timeout=4 * LOOK_EVERY_S)
                result = future.result(timeout=20 * LOOK_EVERY_S)
            except queue.Empty:
                if not cluster.threads():
                    cluster.check_patience()
            except TimeoutError:  # its worker has gone with the result, and it is run again
                future.add_done_callback(finished.put)
            except Exception:
                cluster.threads()  # a worker with another release would be the cause
                raise
            else:
                yield running.pop(future), result
    except (KilledWorker, CancelledError, OSError) as error:
        raise WorkerError(
            f"The cluster failed on a batch ({type(error).__name__}). Check that the "
            "scheduler is up and the workers have enough memory, and run again."
        ) from error
    finally:
        with suppress(Exception):
            client.cancel(list(running))


def _run(run: Callable[[], xr.Dataset]) -> xr.Dataset:
    return run()
