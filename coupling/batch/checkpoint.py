"""A folder in which a long run keeps its finished batches.

It holds `manifest.json`, with the format's version and a digest of each of the run's inputs, and
a result file and its checksum for each batch. Every file is written whole or not at all.

A folder that began in format 1 keeps those digests too, as `earlier_inputs`, and one that has been
in format 2 keeps `inputs_2`. Their batches stay as they are, and are checked at each use.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Self

import xarray as xr
from filelock import FileLock, Timeout

from coupling.batch.corrections import earlier_defaults
from coupling.errors import InputError
from coupling.results.netcdf import load_result, write_netcdf
from coupling.results.outputs import checksum, replacing

FORMAT = 3
#: Releases before format 2 could misread these tables, so their digests may differ from today's.
_MISREAD_TABLES = {"update", "actual"}
#: By format: the inputs that it may lack.
_UNRECORDED = {1: {"limits", "names", "day_ahead", "markets", "stores"}, 2: {"stores"}}
_MANIFEST, _LOCK = "manifest.json", "lock"
_FILE_PATTERNS = ("batch-*.nc", "batch-*.sha256", ".*.draft", _MANIFEST, _LOCK)


class Checkpoint:
    """Open for one run at a time, and only for the inputs that it was made from.

    `if_aggregate` is the digest that the run's settings would have with the aggregate reserve.
    """

    def __init__(
        self, folder: str | os.PathLike[str], inputs: dict[str, str], if_aggregate: str = ""
    ) -> None:
        self.folder, self._inputs = Path(folder).expanduser(), inputs
        self._if_aggregate = if_aggregate
        self._lock = FileLock(self.folder / _LOCK)
        self.earlier_inputs: dict[str, str] = {}
        self.inputs_2: dict[str, str] = {}

    def __enter__(self) -> Self:
        folder, manifest = self.folder, self.folder / _MANIFEST
        try:
            folder.mkdir(exist_ok=True)
            if not manifest.exists() and set(folder.iterdir()) - set(_checkpoint_files(folder)):
                raise InputError(f"{folder} holds other files. Give the checkpoint a new folder.")
            self._lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another run is using the checkpoint {folder}. Wait for it."
            ) from None
        except OSError as error:
            raise InputError(
                f"{folder} can't hold a checkpoint ({error}). Choose another."
            ) from error
        try:
            self._check_or_claim(manifest)
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def _check_or_claim(self, manifest: Path) -> None:
        """Claim a new folder for these inputs, or refuse one that was made from others."""
        remedy = "Delete it to start afresh, or choose another place."
        if not manifest.exists() and not any(self.folder.glob("batch-*.nc")):
            self._write_manifest(manifest)
        try:
            content = json.loads(manifest.read_text())
            version, saved_inputs = content["format"], dict(content["inputs"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"The checkpoint {self.folder} has no sound manifest. {remedy}"
            ) from None
        if version not in range(1, FORMAT + 1):
            raise InputError(f"The checkpoint {self.folder} is from a later release. Upgrade.")
        self.earlier_inputs = saved_inputs if version == 1 else content.get("earlier_inputs", {})
        self.inputs_2 = saved_inputs if version == 2 else content.get("inputs_2", {})
        if changed := self._changed_inputs(saved_inputs, version):
            causes = [name for name in changed if name not in ("limits", "names", "markets")]
            if steps := earlier_defaults(changed, saved_inputs, version, self._if_aggregate):
                remedy = (
                    "Release 0.1 had other defaults. To resume it, "
                    f"{'; and '.join(steps)}. To start afresh, choose another place."
                )
            raise InputError(
                f"The checkpoint {self.folder} was made from other inputs: it differs in "
                f"{' and '.join(causes or changed)}. {remedy}"
            )
        if version != FORMAT:
            self._write_manifest(manifest)

    def _changed_inputs(self, saved: dict[str, str], version: int) -> list[str]:
        """What an earlier format didn't record, or could misread, is checked batch by batch."""
        current = self._inputs
        changed = [name for name in saved | current if saved.get(name) != current.get(name)]
        unchecked = _UNRECORDED.get(version, set()) - saved.keys()
        if version == 1:
            unchecked |= _MISREAD_TABLES & saved.keys() & current.keys()
        return [name for name in changed if name not in unchecked]

    def _write_manifest(self, manifest: Path) -> None:
        content = {"format": FORMAT, "inputs": self._inputs, "earlier_inputs": self.earlier_inputs}
        content["inputs_2"] = self.inputs_2
        with replacing(manifest) as draft:
            draft.write_text(json.dumps(content, indent=1))

    @property
    def misread(self) -> set[str]:
        """The tables whose digests from an earlier release differ from this run's."""
        return {
            name
            for name in _MISREAD_TABLES
            if self.earlier_inputs.get(name) != self._inputs.get(name)
        }

    def load(self, batch: int) -> xr.Dataset | None:
        """A finished batch, or None if it has to be run: missing, or damaged since."""
        path, beside = self._path(batch), self._path(batch).with_suffix(".sha256")
        try:
            if beside.exists():
                is_whole = beside.read_bytes() == checksum(path).encode()
                return load_result(path) if is_whole else None
            saved = load_result(path)
        except (InputError, OSError):
            return None
        # The first release wrote no checksums, and no warnings. Its batches' values are checked.
        return None if "warnings" in saved else saved

    def save(self, batch: int, result: xr.Dataset) -> None:
        path = self._path(batch)
        with replacing(path) as draft:
            write_netcdf(result, draft, path)
            with replacing(path.with_suffix(".sha256")) as checksum_draft:
                checksum_draft.write_bytes(checksum(draft).encode())

    def _path(self, batch: int) -> Path:
        return self.folder / f"batch-{batch:06d}.nc"


def _checkpoint_files(folder: Path) -> list[Path]:
    return [path for pattern in _FILE_PATTERNS for path in folder.glob(pattern)]


def discard(folder: Path) -> None:
    """Delete a checkpoint, but nothing that anyone else has put in its folder."""
    for path in _checkpoint_files(folder):
        path.unlink()
    if not any(folder.iterdir()):
        folder.rmdir()
