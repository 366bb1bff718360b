"""Files that only their owner may read."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from coupling.errors import InputError

_OWNER_ONLY = 0o600


def create_private(path: Path) -> None:
    """An empty file, unless there is one. It is never open to others, not even for a moment."""
    try:
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, _OWNER_ONLY))
    except OSError as error:
        raise InputError(
            f"{path} can't be written ({error.strerror}). Choose another place."
        ) from None


def write_private(path: Path, text: str) -> None:
    """Whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        create_private(draft)
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
