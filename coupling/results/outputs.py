"""Safe writing of files.

A file is written whole or not at all. Its extension must suit its contents, and it replaces only
a file of the same kind that we wrote and nobody has changed. So each is *sealed* with a checksum.
"""

from __future__ import annotations

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from coupling.errors import InputError

_TABLE_SUFFIXES = ".xlsx .xlsm .xls .ods .csv .tsv"
#: Extensions that promise a format. Any other, or none, is left to the user.
_FORMAT_SUFFIXES = (
    f"{_TABLE_SUFFIXES} .nc .nc4 .json .jsonl .html .htm .pdf .png .svg .jpg .docx .md .txt "
    ".py .m .mat .p .pkl .zip .xml .uct .raw .parquet"
).split()


@dataclass(frozen=True)
class FileKind:
    """A kind of output: its name in a message, its extensions, and how it is sealed and known."""

    name: str
    suffixes: tuple[str, ...]
    is_ours: Callable[[Path], bool]
    seal: Callable[[Path], None] = lambda _: None


def checksum(path: Path, size: int | None = None) -> str:
    """Of the file, or of its first so many bytes."""
    digest, left = hashlib.sha256(), path.stat().st_size if size is None else size
    with path.open("rb") as file:
        while chunk := file.read(min(left, 2**20)):
            digest.update(chunk)
            left -= len(chunk)
    return digest.hexdigest()


def sealed_at_end(name: str, suffixes: tuple[str, ...], form: str, ending: bytes = b"") -> FileKind:
    """A kind whose last bytes are `form`, with the checksum of all before them in its `%s`.

    They take the place of the draft's `ending`.
    """

    def last_bytes(path: Path, size: int) -> bytes:
        return (form % checksum(path, size)).encode()

    def seal(draft: Path) -> None:
        if (size := draft.stat().st_size - len(ending)) > 0:
            with draft.open("rb+") as file:
                file.seek(size)
                file.write(last_bytes(draft, size))

    def is_ours(path: Path) -> bool:
        with path.open("rb") as file:
            size = file.seek(max(path.stat().st_size - len(last_bytes(path, 0)), 0))
            return file.read() == last_bytes(path, size)

    return FileKind(name, suffixes, is_ours, seal)


def writable(path: str | os.PathLike[str], kind: FileKind | None = None) -> Path:
    """The file that a path leads to, if one of this kind can be written there."""
    target, suffix = Path(path).expanduser().resolve(), Path(path).suffix.lower()
    if target.exists() and not target.is_file():
        raise InputError(f"{path} is not a regular file. Give a file name.")
    if not target.parent.is_dir():
        raise InputError(f"The folder of {path} doesn't exist. Create it, or choose another.")
    if not os.access(target.parent, os.W_OK) or (
        target.exists() and not os.access(target, os.W_OK)
    ):
        raise InputError(f"{path} can't be written. Check its permissions, or choose another.")
    if kind and suffix in _FORMAT_SUFFIXES and suffix not in kind.suffixes:
        hint = " `coupling export` makes tables of a result." * (suffix in _TABLE_SUFFIXES.split())
        raise InputError(
            f"{path} would hold a {kind.name}, which is no {suffix} file. End its name in "
            f"{kind.suffixes[0]}.{hint}"
        )
    if kind and target.exists() and target.stat().st_size and not _is_ours(target, kind):
        raise InputError(
            f"{path} exists, and is no {kind.name} that coupling wrote, or it may have been edited "
            "since, so it stays as it is. Choose another name, or delete it."
        )
    return target


def check_outputs(outputs: Iterable[tuple[Any, FileKind]], inputs: Iterable[Any]) -> None:
    """Before any work is done: each output can be written, and would destroy no input."""
    taken = {Path(path).expanduser().resolve() for path in inputs if path}
    for output, kind in outputs:
        if output is None:
            continue
        if writable(output) in taken:
            raise InputError(
                f"{output} is already an input or output of this command. Choose another name."
            )
        taken.add(writable(output, kind))


def _is_ours(path: Path, kind: FileKind) -> bool:
    with suppress(Exception):  # a foreign file can fail anywhere in a reader
        return kind.is_ours(path)
    return False


@contextmanager
def replacing(path: str | os.PathLike[str], kind: FileKind | None = None) -> Iterator[Path]:
    """A draft to write to, which takes the path's place only if all goes well."""
    target = writable(path, kind)
    draft = target.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        yield draft
        if kind:
            kind.seal(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
