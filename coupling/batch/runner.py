"""Running batches, here or on a Dask cluster, with progress and a checkpoint."""

from __future__ import annotations

import os
import queue
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import islice
from typing import Any

import xarray as xr

from coupling.batch.checkpoint import Checkpoint
from coupling.batch.digests import IF_AGGREGATE
from coupling.batch.saved import Batch, SavedBatches, with_constraints_digest
from coupling.errors import WorkerError
from coupling.progress import count_off, counting, report
from coupling.transport.cluster import LOOK_EVERY_S, Cluster

Work = Callable[[], xr.Dataset]


def run_batches(
    batches: Sequence[Batch],
    inputs: Callable[[], dict[str, str]],
    cluster: Cluster | None,
    checkpoint: str | os.PathLike[str] | None,
    is_chain: bool = False,
) -> list[xr.Dataset]:
    """Each batch's result. `inputs` gives the digests that a checkpoint must match.

    In a chain they run in turn, and each is given the result of the one before.
    """
    results: dict[int, xr.Dataset] = {}
    execute = _run_here if cluster is None else partial(_run_on_cluster, cluster=cluster)
    numbers = range(len(batches))
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            digests = inputs()
            if_aggregate = digests.pop(IF_AGGREGATE)
            store = stack.enter_context(Checkpoint(checkpoint, digests, if_aggregate))
            saved = SavedBatches(store, digests, is_chain)
        stack.enter_context(counting(sum(batch.size for batch in batches), "market"))
        for group in [[number] for number in numbers] if is_chain else [numbers]:
            previous, to_do = results.get(group[0] - 1), {}
            for number in group:
                batch = batches[number]
                if saved and (result := saved.usable(number, batch, previous)) is not None:
                    results[number] = result
                    count_off(batch.size, is_resumed=True)
                else:
                    work = partial(batch.run, previous) if is_chain else batch.run
                    to_do[number] = with_constraints_digest(work, batch) if saved else work
            if to_do:
                report("clearing")
            with closing(execute(to_do)) as finished:  # type: ignore[type-var]
                for number, result in finished:
                    results[number] = saved.keep(number, result, previous) if saved else result
                    count_off(batches[number].size)
    if saved:
        saved.warn_of_doubts()
    return [results[number] for number in numbers]


def _run_here(work_by_number: dict[int, Work]) -> Iterator[tuple[int, xr.Dataset]]:
    for number, work in work_by_number.items():
        yield number, work()


def _run_on_cluster(
    work_by_number: dict[int, Work], cluster: Cluster
) -> Iterator[tuple[int, xr.Dataset]]:
    """Keep a few batches in flight for each thread. Dask reruns those of a worker that dies."""
    from distributed import KilledWorker  # slow to import

    if not work_by_number:
        return
    client, waiting = cluster.client, iter(work_by_number.items())
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            room = 2 * max(sum(cluster.threads().values()), 1) - len(running)
            for number, work in islice(waiting, max(room, 0)):
                future = client.submit(_run, work, pure=False)
                future.add_done_callback(finished.put)
                running[future] = number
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


def _run(work: Work) -> xr.Dataset:
    return work()
