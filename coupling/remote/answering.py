"""An operator's replies to the coordinator's letters, each entered in its journal before it leaves.

After a restart the journal's letters are answered again, in their order. That brings the operator's
models back to where they were, and shows that they still give the same replies.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from coupling import errors
from coupling.errors import InputError, SolverError, WorkerError
from coupling.https.journal import Journal
from coupling.https.status import Status, printable
from coupling.protocol.arrays import Malformed
from coupling.protocol.disclosure import is_allowed
from coupling.protocol.encoding import decode_reply, decode_request, encode_failure, encode_reply
from coupling.protocol.polling import Consent, Failure, Greet, Letter, Rules
from coupling.protocol.settlement import Abort, Finish
from coupling.remote.options import are_open
from coupling.remote.own_data import OwnData
from coupling.remote.participant import Participant, consent_under
from coupling.remote.parts import market_attributes
from coupling.solver.program import Unbounded


class _Withheld(InputError):
    """A reply that the operator has not consented to."""


_FAILURES: dict[type[Exception], Failure] = {
    _Withheld: "disclosure",
    InputError: "input",
    SolverError: "solver",
    Unbounded: "unbounded",
    Malformed: "message",
    Exception: "other",
}


class Answering:
    """`last` is the market's last message, once that has come."""

    last: Finish | Abort | None = None

    def __init__(self, area: str, data: OwnData, journal: Journal, status: Status) -> None:
        self._area, self._data, self._journal, self._status = area, data, journal, status
        self._own_error: Exception | None = None
        self._rules: Rules | None = None  # once they name the mechanism and the reserve
        self.received = 0  # the number of the last letter

    def replay(self, before_each: Callable[[int], None]) -> None:
        """`before_each` is given the number of the last letter that has been answered again."""
        for letter, sent in self._journal.entries(self._area):
            before_each(self.received)
            self._status.stage(letter.market, letter.round, is_replayed=True)
            if sent in [
                encode_failure(kind) for kind in _FAILURES.values()
            ]:  # it has ended the market
                self.received = letter.number
                self._own_error = WorkerError(self._journal.fact("own_error"))
            elif self._reply(letter) != sent:
                raise InputError(
                    f"Area {self._area} no longer replies to request {letter.number} as "
                    f"{self._journal.path} records. Resume with the same data, constraints and "
                    "packages, on the same machine. A market of your own must repeat its answers."
                ) from self._own_error

    def answer(self, letter: Letter) -> bytes:
        """A letter that comes again gets the same reply."""
        if letter.number > self.received:
            self._status.stage(letter.market, letter.round)
            self._journal.add(self._area, letter, self._reply(letter))
        entry = self._journal.entry(self._area, letter.number)
        if entry is None or entry.reply is None or entry.letter != letter:
            raise WorkerError(
                f"The coordinator's request {letter.number} is not the one that it sent before. "
                "Have it start the market anew."
            )
        return entry.reply

    def _reply(self, letter: Letter) -> bytes:
        """Of an error, the coordinator is told only the kind, as its text may name inner data."""
        is_first, self.received = not self.received, letter.number
        try:
            request = decode_request(letter.request)
            if isinstance(request, Finish | Abort):
                self.last, reply = request, None
            elif isinstance(request, Greet) and not self._rules:
                reply = self._consent(request.rules)
            else:
                reply = self._allowed_reply(request)
            content = encode_reply(request, reply)
            decode_reply(content, request)  # what the coordinator would refuse stays here
            return content
        except Exception as error:
            if is_first:  # the market can go on waiting, until the area comes back
                raise _readable(error) from None
            self._own_error = self._own_error or _readable(error)
            self._journal.note("own_error", f"This operator could not reply: {self._own_error!r}")
            return encode_failure(
                next(_FAILURES[kind] for kind in _FAILURES if isinstance(error, kind))
            )

    def _consent(self, rules: Rules) -> Consent:
        if are_open(rules):
            return consent_under(rules, self._area, self._data)
        self._rules, self._participant = rules, Participant(self._area, self._data, rules)
        return self._participant.consent

    def _allowed_reply(self, request: Any) -> Any:
        consent = self._participant.consent.discloses
        reply = self._participant.deliver([request])[0]
        if not is_allowed(request, reply, consent):
            raise _Withheld(
                f"The coordinator has asked for more than area {self._area} discloses, against its "
                "own rules. That reply was not sent."
            )
        return reply

    @property
    def has_result(self) -> bool:
        return isinstance(self.last, Finish) and not self._own_error

    def result(self) -> xr.Dataset:
        """Raises the error with which the market has ended, if it has no result."""
        assert self.last
        if self._own_error:
            raise self._own_error
        if isinstance(self.last, Abort):
            raise getattr(errors, self.last.error)(
                f"The market has ended. {printable(self.last.cause)}"
            )
        assert self._rules
        finish = replace(self.last, shortcoming=printable(self.last.shortcoming))
        attrs = market_attributes(self._rules, self._journal.fact("market_id"))
        return self._participant.dataset(finish, attrs)


def _readable(error: Exception) -> Exception:
    if isinstance(error, Malformed):
        return WorkerError(f"A request or its reply can't be used: {error}.")
    if isinstance(error, Unbounded):
        return InputError(
            "This area's cost falls without limit. Give its units min_p_mw and max_p_mw, and any "
            "variables or market of your own their bounds."
        )
    return error
