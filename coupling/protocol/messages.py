"""What every message is, how it travels, and how it is counted and logged.

A message is a frozen dataclass of numbers, text, arrays and other messages. The coordinator sends a
`Request` to each area, and each replies with the type that the request names.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
from scipy import sparse

from coupling.errors import WorkerError

Reply = TypeVar("Reply")


class Request(Generic[Reply]):
    """A message from the coordinator to one area."""


class Transport(Protocol):
    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        """Give each area its request, and wait for all replies."""


class Silence(WorkerError):
    """Some areas have not replied by the deadline. The others can still be asked."""

    def __init__(self, message: str, replies: Mapping[int, Any]) -> None:
        super().__init__(message)
        self.replies = replies  # by the position of each area that did reply


def size_in_bytes(message: Any) -> int:
    """Eight bytes for each number in a message."""
    if is_dataclass(message):
        return sum(size_in_bytes(getattr(message, field.name)) for field in fields(message))
    if isinstance(message, tuple):
        return sum(map(size_in_bytes, message))
    return 0 if message is None else 8 * np.size(message)


def plain(message: Any) -> Any:
    """A message as data for JSON, in which a number that is not finite is text."""
    if is_dataclass(message):
        content = {field.name: plain(getattr(message, field.name)) for field in fields(message)}
        return {"kind": type(message).__name__, **content}
    if sparse.issparse(message):
        entries = message.tocoo()
        return {name: plain(getattr(entries, name)) for name in ("shape", "row", "col", "data")}
    if isinstance(message, np.ndarray | np.generic):
        return plain(message.tolist())
    if isinstance(message, dict):
        return [[plain(key), plain(value)] for key, value in message.items()]
    if isinstance(message, list | tuple):
        return [plain(item) for item in message]
    return str(message) if isinstance(message, float) and not np.isfinite(message) else message
