"""Batches, and which of those in a checkpoint a run may use."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import xarray as xr

from coupling.batch.checkpoint import FORMAT, Checkpoint
from coupling.batch.corrections import without_old_notes
from coupling.batch.digests import digest
from coupling.errors import listed, warn

#: In a batch of a chain: the output and energy from which each of the next one's markets starts.
CARRIED_STATE = "carried_state"
#: Attributes of a saved batch: digests of its place in a run, and of its users' constraints.
_BATCH_DIGEST, _CONSTRAINTS_DIGEST = "batch_digest", "constraints_digest"


@dataclass(frozen=True)
class EarlierBatch:
    """A batch that an earlier release saved, with what is needed to check it."""

    saved: xr.Dataset
    previous: xr.Dataset | None  # in a chain: the batch before, as this run has it
    is_after_a_rerun: bool
    following: xr.Dataset | None  # in a chain: the next one, as it was saved
    misread: set[str]  # "update" or "actual", if that table was not as it is now


@dataclass(frozen=True)
class Batch:
    """Some markets that are cleared in one go. In a chain, `run` takes the batch before.

    `upgrade` brings a result of format 1 up to this one, or gives None to run it again.
    `was_right` says whether one of format 1 or 2 is free of the faults of release 0.1.
    `constraints_digest` is of what users' functions add to its markets.
    """

    run: Callable[..., xr.Dataset]
    size: int
    upgrade: Callable[[EarlierBatch], xr.Dataset | None]
    constraints_digest: Callable[[], str]
    was_right: Callable[[xr.Dataset], bool]


class SavedBatches:
    """A checkpoint's batches. Each is tied to its inputs, its number and its starting state."""

    def __init__(self, store: Checkpoint, inputs: dict[str, str], is_chain: bool) -> None:
        self._store, self._inputs, self._is_chain = store, inputs, is_chain
        self._rerun, self._upgraded = list[int](), list[int]()

    def usable(self, number: int, batch: Batch, previous: xr.Dataset | None) -> xr.Dataset | None:
        """The saved result of this batch, or None if it has to be run."""
        saved = self._store.load(number)
        if saved is None or (saved["status"] == "failed").any():  # a solver may do better this time
            return None
        result = None
        if _BATCH_DIGEST in saved.attrs:
            place = saved.attrs.pop(_BATCH_DIGEST)
            is_sound = place == self._batch_digest(number, previous) or (
                place == _digest_of(self._store.inputs_2, number, previous)
                and batch.was_right(saved)
            )
            if is_sound and saved.attrs.pop(_CONSTRAINTS_DIGEST) == batch.constraints_digest():
                result = saved
        elif self._store.earlier_inputs:
            following = self._store.load(number + 1) if self._is_chain else None
            is_after_a_rerun = previous is not None and number - 1 not in self._upgraded
            earlier = EarlierBatch(
                saved, previous, is_after_a_rerun, following, self._store.misread
            )
            if (upgraded := batch.upgrade(earlier)) is not None and batch.was_right(upgraded):
                result = upgraded
                self._upgraded.append(number)
        if result is None:
            self._rerun.append(number)
        return result and without_old_notes(result)

    def keep(self, number: int, result: xr.Dataset, previous: xr.Dataset | None) -> xr.Dataset:
        self._store.save(
            number, result.assign_attrs({_BATCH_DIGEST: self._batch_digest(number, previous)})
        )
        del result.attrs[_CONSTRAINTS_DIGEST]
        return result

    def _batch_digest(self, number: int, previous: xr.Dataset | None) -> str:
        return _digest_of(self._inputs | {"format": str(FORMAT)}, number, previous)

    def warn_of_doubts(self) -> None:
        if self._rerun:
            warn(
                f"Batch {listed(self._rerun)} of the checkpoint {self._store.folder} did not fit "
                "these inputs or this release, and was run again."
            )
        if self._upgraded:
            warn(
                f"Batch {listed(self._upgraded)} of the checkpoint {self._store.folder} is from an "
                "earlier release, which did not record what users' constraints and black boxes do, "
                "or all names of elements. If any of those has changed, delete the checkpoint."
            )


def _digest_of(inputs: dict[str, str], number: int, previous: xr.Dataset | None) -> str:
    return digest(inputs, number, None if previous is None else previous[CARRIED_STATE].values)


def with_constraints_digest(
    run: Callable[[], xr.Dataset], batch: Batch
) -> Callable[[], xr.Dataset]:
    """The run, with the digest that a saved batch needs. That is worked out where it runs."""
    return partial(_run_and_digest, run, batch.constraints_digest)


def _run_and_digest(
    run: Callable[[], xr.Dataset], constraints_digest: Callable[[], str]
) -> xr.Dataset:
    return run().assign_attrs({_CONSTRAINTS_DIGEST: constraints_digest()})
