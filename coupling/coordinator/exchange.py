"""The coordinator's channel to the areas, which counts and can log all that passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from coupling.protocol.messages import Reply, Request, Transport, plain, size_in_bytes
from coupling.protocol.rounds import Close

Log = Callable[[dict[str, Any]], None]


@dataclass(frozen=True)
class Channel:
    """`announce` is told the market and the round before each exchange."""

    transport: Transport
    areas: list[Any]
    log: Log | None = None
    announce: Callable[[str, int], None] = lambda market, round_: None


class Exchange:
    """Asks all areas at once. `bytes` counts each one's replies, apart from the closing ones."""

    def __init__(self, channel: Channel, market: str) -> None:
        self._channel, self._market, self.areas = channel, market, channel.areas
        self.round = 0
        self.bytes = [0] * len(self.areas)

    def ask(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        self._channel.announce(self._market, self.round)
        replies = self._channel.transport.deliver(requests)
        for k, (request, reply) in enumerate(zip(requests, replies, strict=True)):
            if not isinstance(request, Close):
                self.bytes[k] += size_in_bytes(reply)
            if log := self._channel.log:
                log(log_entry(self._market, self.round, self.areas[k], request, reply))
        return replies

    def ask_all(self, request: Request[Reply]) -> list[Reply]:
        return self.ask([request] * len(self.areas))


def log_entry(market: str, round_: int, area: Any, request: Any, reply: Any) -> dict[str, Any]:
    """A line of a message log. Both runs of a secure day-ahead market count as that market."""
    messages = {"received": plain(request), "disclosed": plain(reply)}
    return {"market": market.removeprefix("unsecured "), "round": round_, "area": area, **messages}
