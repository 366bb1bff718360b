"""The coordinator's post office: letters wait in its journal until their operators call for them.

A letter is a numbered request. An operator's call brings its reply to one letter, and the notice
that answers the call holds the next. `protocol/calls.py` has these three types.

The thread that leads the market puts requests in (`deliver`), and waits for the replies. The
server's thread takes replies in (`take`), and hands letters out (`notice_for`). After a restart the
market is led again from its beginning. The journal then has the replies at once, up to the point
where it broke off.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from coupling.errors import CouplingError, InputError, SolverError, WorkerError, listed
from coupling.https.journal import GIVEN_UP, Journal
from coupling.https.status import Status, stage_text
from coupling.protocol.encoding import decode_reply, decode_request, encode_request
from coupling.protocol.messages import Reply, Request, Silence
from coupling.protocol.polling import LAST_STAGE, Failed, Letter, Notice, Poll

_GREETING = 1  # the number of the first letter, by whose reply an area joins
_LOOK_EVERY_S = 0.2  # an endless wait can be deaf to Ctrl-C
_LINGER_S = 10.0  # for the receipts of last messages that have been handed out
_SLOW_S = 2.0  # after this, the areas that are waited for are named
#: By an operator's failure: the error, and what it says of that operator.
_FAILURES: dict[str, tuple[type[CouplingError], str]] = {
    "input": (InputError, "found a fault in its own data"),
    "solver": (SolverError, "could not solve its market"),
    "unbounded": (InputError, "found that its cost falls without limit"),
    "disclosure": (InputError, "was asked for more than it discloses"),
    "message": (WorkerError, "could not read its request, or could not send its reply"),
    "other": (WorkerError, "met an error of its own"),
}


class Conflict(Exception):
    """A call that contradicts what the journal holds of its area."""


class Diverged(InputError):
    """A restarted coordinator doesn't make the requests that its journal holds."""


class Post:
    """Carries a market's messages. `on_change` is called whenever there are new letters."""

    def __init__(
        self, journal: Journal, areas: list[str], status: Status, deadline_s: float
    ) -> None:
        self._journal, self.areas, self._status = journal, areas, status
        self.market_id, self.deadline_s = journal.fact("market_id"), deadline_s
        self.on_change: Callable[[], object] = lambda: None
        self._changed = threading.Condition()
        self._number, self.stage = 0, ("joining", 0)  # of the last exchange
        self._waiting_for: set[str] = set()
        # By area and number, for the last exchange alone, so that each is decoded at most once.
        self._requests: dict[tuple[str, int], Any] = {}
        self._replies: dict[tuple[str, int], Any] = {}
        self._began = 0.0  # from when the deadline counts
        self._silences: dict[str, str] = {}  # by area that has been given up: the sentence on that
        self._refusals: dict[str, str] = {}  # by area: why its last call was refused

    def announce(self, market: str, round_: int) -> None:
        self.stage = market, round_

    def deliver(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        """Give each area its request, and wait for all replies.

        Once an area has missed the deadline, this asks only the others, and raises `Silence` with
        their replies.
        """
        present = {
            area: request
            for area, request in zip(self.areas, requests, strict=True)
            if area not in self._silences
        }
        replies = self._exchange(present)
        for area, reply in replies.items():
            if isinstance(reply, Failed):
                raise _error_of(area, reply)
        if self._silences:
            by_position = {self.areas.index(area): reply for area, reply in replies.items()}
            raise Silence(" ".join(self._silences.values()), by_position)
        return list(replies.values())

    def end(self, requests: Sequence[Request[None]]) -> list[str]:
        """Post the last messages. Gives the areas that fall silent only now.

        An area that was silent before may fetch its message, but it isn't waited for.
        """
        self.announce(LAST_STAGE, 0)
        present = [area for area in self.areas if area not in self._silences]
        # An operator that had its message before a restart has most likely finished, and gone.
        lacking = [area for area in present if not self._journal.fact(f"handed to {area}")]
        if not lacking:
            self.deadline_s = min(self.deadline_s, _LINGER_S)
        replies = self._exchange(dict(zip(self.areas, requests, strict=True)))
        return [area for area in lacking if area not in replies]

    @property
    def is_ending(self) -> bool:
        return self.stage[0] == LAST_STAGE

    @property
    def silent_areas(self) -> list[str]:
        return list(self._silences)

    def _exchange(self, requests: dict[str, Any]) -> dict[str, Any]:
        """By area: the replies that came in time."""
        self._number += 1
        letters = {
            area: Letter(self._number, *self.stage, encode_request(request))
            for area, request in requests.items()
        }
        with self._changed:
            self._requests = {(area, self._number): requests[area] for area in requests}
            self._replies = {}
            self._waiting_for = {area for area in letters if self._post(area, letters[area])}
            self._waiting_for -= self._silences.keys()
        self.on_change()
        self._wait()
        replies = {}
        for area, letter in letters.items():
            if (area, letter.number) in self._replies:
                replies[area] = self._replies[area, letter.number]
            elif (entry := self._journal.entry(area, letter.number)) and entry.reply:
                replies[area] = decode_reply(entry.reply, requests[area])
            else:
                self._silences.setdefault(area, self._journal.fact(f"silence of {area}"))
        return replies

    def _post(self, area: str, letter: Letter) -> bool:
        """Enter a letter in the journal, unless it is there. Says whether it needs a reply."""
        if (entry := self._journal.entry(area, letter.number)) is None:
            self._journal.add(area, letter)
            return True
        if entry.letter != letter:
            raise Diverged(
                f"The market doesn't take the course that {self._journal.path} records. Resume it "
                "on the same machine with the same packages, or delete that file to start anew."
            )
        if self.is_ending and entry.reply == GIVEN_UP:  # a last message is offered once more
            self._journal.add_reply(area, letter.number, None)
            return True
        return entry.reply is None

    def _wait(self) -> None:
        self._began = time.monotonic()
        self._status.stage(*self.stage, is_replayed=not self._waiting_for)
        while True:
            with self._changed:
                if self._changed.wait_for(lambda: not self._waiting_for, _LOOK_EVERY_S):
                    return
                late, waited_s = sorted(self._waiting_for), time.monotonic() - self._began
                if waited_s > self.deadline_s:
                    self._give_up(late)
                    return
            if waited_s > _SLOW_S or self._number == _GREETING:
                self._status.waiting(f"area {listed(late)}")

    def _give_up(self, areas: list[str]) -> None:
        market, round_ = self.stage
        when = (
            "did not join"
            if self._number == _GREETING
            else f"did not reply ({stage_text(market, round_)})"
        )
        for area in areas:
            sentence = f"Area {area} {when} within the deadline of {self.deadline_s:g} s."
            if refusal := self._refusals.get(area):
                sentence += f" Its last call was refused: {refusal}"
            self._journal.note(f"silence of {area}", sentence)
            self._journal.add_reply(area, self._number, GIVEN_UP)
        self._waiting_for = set()

    def take(self, call: Poll) -> None:
        """Enter any reply that a call brings.

        An area's first reply binds it to its seal, which is a random word from its own journal. A
        call with another seal is a `Conflict`, and so is a reply that differs from an earlier one.
        A reply that doesn't fit its request raises the encoding's `Malformed`.
        """
        area, journal = call.area, self._journal
        with self._changed:
            if journal.fact(f"seal of {area}") not in ("", call.seal):
                raise Conflict(
                    f"Area {area} has joined this market with another journal, so its data may "
                    "have changed. Run the same command as then, with the same files."
                )
            if not call.replies_to or call.market_id != self.market_id:
                return  # it brings nothing for this market
            entry = journal.entry(area, call.replies_to)
            if entry is None or entry.reply in (GIVEN_UP, call.reply):
                return  # it comes too late, or for the second time
            if entry.reply is not None:
                raise Conflict(
                    f"Area {area} has replied otherwise to request {call.replies_to} before. Run "
                    "the same command as then, with the same files."
                )
            if (request := self._requests.get((area, call.replies_to))) is None:
                request = decode_request(entry.letter.request)
            reply = decode_reply(call.reply, request)
            if call.replies_to == _GREETING:
                journal.note(f"seal of {area}", call.seal)
            journal.add_reply(area, call.replies_to, call.reply)
            self._replies[area, call.replies_to] = reply
            self._refusals.pop(area, None)
            if call.replies_to == self._number:
                self._waiting_for.discard(area)
                self._changed.notify()

    def notice_for(self, call: Poll) -> Notice:
        """It holds the area's first letter with no reply, if there is one.

        An operator whose journal has lost its last entries, as in a power cut, gets those first.
        """
        received = call.received if call.market_id == self.market_id else 0
        with self._changed:
            due = (
                self._journal.first_unanswered(call.area),
                self._journal.after(call.area, received),
            )
            waiting_for = tuple(sorted(self._waiting_for))
            if call.area in waiting_for and 0 < received < self._number - 1:
                self._began = time.monotonic()  # it is working through its journal
        letter = min(
            (entry.letter for entry in due if entry), key=lambda letter: letter.number, default=None
        )
        if letter and letter.market == LAST_STAGE:
            self._journal.note(f"handed to {call.area}", "yes")
        return Notice(self.market_id, letter, waiting_for)

    def note_refusal(self, area: str | None, reason: str) -> None:
        if area is not None:
            self._refusals[area] = reason
        caller = "" if area is None else f" of area {area}"
        self._status.say(f"Refused a call{caller}: {reason}")


def _error_of(area: str, reply: Failed) -> Exception:
    error, deed = _FAILURES[reply.failure]
    return error(f"The operator of area {area} {deed}, and has the details.")
