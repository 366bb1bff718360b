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
from tqdm.auto import tqdm

from coupling.batch.checkpoint import Checkpoint
from coupling.batch.saved import Batch, SavedBatches, marking
from coupling.errors import WorkerError
from coupling.transport.cluster import LOOK_EVERY_S, Cluster

Work = Callable[[], xr.Dataset]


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
    results: dict[int, xr.Dataset] = {}
    run = _here if cluster is None else partial(_on_cluster, cluster=cluster)
    numbers = range(len(batches))
    with ExitStack() as stack:
        saved = None
        if checkpoint is not None:
            digests = inputs()
            store = stack.enter_context(Checkpoint(checkpoint, digests))
            saved = SavedBatches(store, digests, is_chain)
        total = sum(batch.size for batch in batches)
        bar = stack.enter_context(
            tqdm(total=total, unit="market", smoothing=0.05, disable=not progress)
        )
        for group in [[k] for k in numbers] if is_chain else [numbers]:
            previous, to_do = results.get(group[0] - 1), {}
            for k in group:
                if saved and (result := saved.usable(k, batches[k], previous)) is not None:
                    results[k] = result
                    _skip(bar, batches[k].size)
                else:
                    work = partial(batches[k].run, *[previous] * is_chain)
                    to_do[k] = marking(work, batches[k]) if saved else work
            with closing(run(to_do)) as finished:  # type: ignore[type-var]
                for k, result in finished:
                    results[k] = saved.keep(k, result, previous) if saved else result
                    bar.update(batches[k].size)
    if saved:
        saved.warn_of_doubts()
    return [results[k] for k in numbers]


def _skip(bar: tqdm, count: int) -> None:
    """Count markets as done, without letting them into the estimate of the time left."""
    bar.n = bar.last_print_n = bar.n + count
    if not bar.disable:
        bar.initial = bar.n
        bar.unpause()


def _here(batches: dict[int, Work]) -> Iterator[tuple[int, xr.Dataset]]:
    for k, batch in batches.items():
        yield k, batch()


def _on_cluster(batches: dict[int, Work], cluster: Cluster) -> Iterator[tuple[int, xr.Dataset]]:
    """Keep a few batches in flight for each thread. Dask reruns those of a worker that dies."""
    from distributed import KilledWorker  # slow to import

    if not batches:
        return
    client, waiting = cluster.client, iter(batches.items())
    running: dict[Any, int] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        while True:
            room = 2 * max(sum(cluster.threads().values()), 1) - len(running)
            for k, batch in islice(waiting, max(room, 0)):
                future = client.submit(_run, batch, pure=False)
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


def _run(run: Work) -> xr.Dataset:
    return run()
