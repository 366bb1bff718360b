"""The channel between a mechanism and the areas, which counts and can log all that passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from coupling.areas.hosts import Hosts
from coupling.areas.messages import Close, Request, plain, size_in_bytes


class Exchange:
    """Asks all areas at once. A run's closing reports are results, so they aren't counted."""

    def __init__(
        self, hosts: Hosts, areas: list[Any], log: Callable[[dict[str, Any]], None] | None
    ) -> None:
        self._hosts, self._areas, self._log = hosts, areas, log
        self.round = 0
        self.bytes = 0

    def ask(self, requests: Sequence[Request]) -> list[Any]:
        replies = self._hosts.deliver(requests)
        for area, request, reply in zip(self._areas, requests, replies, strict=True):
            if not isinstance(request, Close):
                self.bytes += size_in_bytes(reply)
            if self._log:
                said = {"received": plain(request), "disclosed": plain(reply)}
                self._log({"round": self.round, "area": area, **said})
        return replies
