"""An operator's account of all that it has disclosed, made from its journal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.coordinator.exchange import log_entry
from coupling.https.journal import Journal
from coupling.https.status import stage_text
from coupling.market.clearing import logging_to
from coupling.protocol.arrays import Malformed
from coupling.protocol.disclosure import TOPICS, Topic
from coupling.protocol.encoding import decode_reply, decode_request
from coupling.protocol.polling import Failed, Letter
from coupling.results.outputs import replacing, sealed_at_end
from coupling.results.schema import to_dataset

_HEADING = "All that this operator has disclosed"
ACCOUNT = sealed_at_end("account of disclosures", (".txt",), " [sha256 %s]\n", ending=b"\n")
_PREFACE = (
    "Beside the replies below, each call carried the area's name, the invitation's secret, a "
    "random word that stands for the journal, and the numbers of requests. All other replies were "
    "empty. --message-log writes every number out."
)
_FAILURE = Topic("failure", "That it could not reply, and the kind of the reason.")


@dataclass(frozen=True)
class _Sent:
    """A reply that is not empty."""

    letter: Letter
    topic: Topic
    numbers: int
    texts: list[str]
    outline: str


class Account:
    def __init__(self, journal: Journal, area: str) -> None:
        self._journal, self._area = journal, area
        self._sent = [
            _summarised(letter, request, reply)
            for letter, request, reply in self._messages()
            if reply is not None
        ]

    def _messages(self) -> Iterator[tuple[Letter, Any, Any]]:
        for letter, content in self._journal.entries(self._area):
            try:
                request = decode_request(letter.request)
                yield letter, request, decode_reply(content or b"", request)
            except Malformed:  # a request that couldn't be read
                yield letter, None, Failed("message")

    def _by_topic(self) -> dict[Topic, list[_Sent]]:
        topics = dict.fromkeys(sent.topic for sent in self._sent)
        return {topic: [sent for sent in self._sent if sent.topic == topic] for topic in topics}

    def dataset(self) -> xr.Dataset:
        by_topic = self._by_topic()
        values = {
            "disclosure": np.array([topic.name for topic in by_topic], object),
            "disclosed_content": np.array([topic.content for topic in by_topic], object),
            "disclosed_messages": [len(replies) for replies in by_topic.values()],
            "disclosed_numbers": [sum(s.numbers for s in replies) for replies in by_topic.values()],
        }
        return to_dataset(values, {})

    def write_text(self, path: Path, url: str, has_result: bool) -> None:
        """Without a result, it leaves an earlier market's account beside that market's result."""
        market = self._journal.fact("market_id")
        aside = path.with_suffix(f".{market}.txt")
        if not has_result and path.exists() and market.encode() not in path.read_bytes():
            path = aside
        parties = f"Area {self._area}, to the coordinator at {url}, in market {market}"
        lines = [_HEADING, parties, "", textwrap.fill(_PREFACE, 96), "", "BY KIND"]
        for topic, replies in self._by_topic().items():
            numbers = sum(sent.numbers for sent in replies)
            texts = list(dict.fromkeys(text for sent in replies for text in sent.texts))
            words = f"Its words: {', '.join(map(repr, texts))}" if texts else "It had no words."
            lines.append(f"\n{topic.name}: {len(replies):,} sent, with {numbers:,} numbers")
            lines += [
                textwrap.indent(textwrap.fill(part, 94), "  ") for part in (topic.content, words)
            ]
        lines += ["", "ONE BY ONE", "An array is shown by its shape, in brackets.", ""]
        for sent in self._sent:
            stage = stage_text(sent.letter.market, sent.letter.round)
            lines.append(f"{sent.letter.number}. {sent.topic.name} ({stage}): {sent.outline}")
        with replacing(path, ACCOUNT) as draft:
            draft.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="\n")
        if path != aside and aside.is_file() and ACCOUNT.is_ours(aside):  # it ends at a break
            aside.unlink()

    def write_log(self, path: Path) -> None:
        """As `couple` writes it, for this area alone."""
        with logging_to(path) as log:
            assert log
            for letter, request, reply in self._messages():
                log(log_entry(letter.market, letter.round, self._area, request, reply))


def _summarised(letter: Letter, request: Any, reply: Any) -> _Sent:
    topic = _FAILURE if isinstance(reply, Failed) else TOPICS[type(request)]
    assert topic, "a request with no topic has an empty reply"
    numbers, texts = 0, list[str]()
    for values in _arrays_in(reply):
        if values.dtype.kind in "OU":
            texts += filter(None, values.ravel().tolist())
        else:
            numbers += values.size
    return _Sent(letter, topic, numbers, texts, _outline(reply))


def _parts_of(message: Any) -> dict[Any, Any]:
    return {field.name: getattr(message, field.name) for field in fields(message)}


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    """Every number and text of a message, in arrays."""
    if is_dataclass(value):
        value = tuple(_parts_of(value).values())
    if isinstance(value, tuple | dict):
        for part in value.items() if isinstance(value, dict) else value:
            yield from _arrays_in(part)
    elif value is not None:
        yield np.asarray(value.data if sparse.issparse(value) else value)


def _outline(value: Any) -> str:
    if is_dataclass(value) or isinstance(value, dict):
        parts = value if isinstance(value, dict) else _parts_of(value)
        given = (f"{name} {_outline(part)}" for name, part in parts.items() if part is not None)
        return f"({', '.join(given)})"
    if isinstance(value, tuple):
        return f"({', '.join(map(_outline, value))})"
    if hasattr(value, "shape"):
        return f"[{' x '.join(map(str, value.shape))}]"
    return f"{value:.8g}" if isinstance(value, float) else repr(value)
