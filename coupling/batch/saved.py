"""Batches, and which of those in a checkpoint a run may use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import xarray as xr

from coupling.batch.checkpoint import Checkpoint
from coupling.batch.digests import digest
from coupling.errors import listed, warn

#: In a batch of a chain: the output and energy from which each of the next one's markets starts.
CARRIED = "carried_state"
#: Attributes of a saved batch: digests of its place in a run, and of its users' constraints.
_PLACE, _CONSTRAINTS = "batch_digest", "constraints_digest"


@dataclass(frozen=True)
class EarlierBatch:
    """One that an earlier release saved."""

    saved: xr.Dataset
    previous: xr.Dataset | None  # in a chain: the batch before, as this run has it
    is_after_a_rerun: bool
    following: xr.Dataset | None  # in a chain: the next one, as it was saved
    misread: set[str]  # "update" or "actual", if that table was not as it is now


@dataclass(frozen=True)
class Batch:
    """Some markets that are cleared in one go. In a chain, `run` takes the batch before.

    `upgrade` brings an earlier release's result up to this one, or gives None to run it again.
    `constraints_digest` is of what users' functions add to its markets.
    """

    run: Callable[..., xr.Dataset]
    size: int
    upgrade: Callable[[EarlierBatch], xr.Dataset | None]
    constraints_digest: Callable[[], str]


class SavedBatches:
    """Each is tied to its inputs, its number and the state that it began in."""

    def __init__(self, store: Checkpoint, inputs: dict[str, str], is_chain: bool) -> None:
        self._store, self._inputs, self._is_chain = store, inputs, is_chain
        self._stale, self._earlier = list[int](), list[int]()

    def usable(self, k: int, batch: Batch, previous: xr.Dataset | None) -> xr.Dataset | None:
        if (saved := self._store.load(k)) is None:
            return None
        result = None
        if _PLACE in saved.attrs:
            marks = saved.attrs.pop(_PLACE), saved.attrs.pop(_CONSTRAINTS)
            if marks == (self._place(k, previous), batch.constraints_digest()):
                result = saved
        elif self._store.earlier_inputs:
            following = self._store.load(k + 1) if self._is_chain else None
            is_after_a_rerun = previous is not None and k - 1 not in self._earlier
            earlier = EarlierBatch(
                saved, previous, is_after_a_rerun, following, self._store.misread
            )
            if (result := batch.upgrade(earlier)) is not None:
                self._earlier.append(k)
        if result is None:
            self._stale.append(k)
        return result

    def keep(self, k: int, result: xr.Dataset, previous: xr.Dataset | None) -> xr.Dataset:
        self._store.save(k, result.assign_attrs({_PLACE: self._place(k, previous)}))
        del result.attrs[_CONSTRAINTS]
        return result

    def _place(self, k: int, previous: xr.Dataset | None) -> str:
        return digest(self._inputs, k, None if previous is None else previous[CARRIED].values)

    def warn_of_doubts(self) -> None:
        if self._stale:
            warn(
                f"Batch {listed(self._stale)} of the checkpoint {self._store.folder} did not fit "
                "these inputs or this release, and was run again."
            )
        if self._earlier:
            warn(
                f"Batch {listed(self._earlier)} of the checkpoint {self._store.folder} is from an "
                "earlier release, which did not record what users' constraints and black boxes do, "
                "or all names of elements. If any of those has changed, delete the checkpoint."
            )


def marking(run: Callable[[], xr.Dataset], batch: Batch) -> Callable[[], xr.Dataset]:
    """A run whose result can be kept. The digest is worked out where the batch runs."""
    return partial(_marked, run, batch.constraints_digest)


def _marked(run: Callable[[], xr.Dataset], constraints_digest: Callable[[], str]) -> xr.Dataset:
    return run().assign_attrs({_CONSTRAINTS: constraints_digest()})
