"""The coordinator's program: it serves one market to operators that call in, and leads it."""

from __future__ import annotations

import json
import os
import secrets
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from coupling.coordinator.ending import Ending, run_to_the_end
from coupling.coordinator.exchange import Channel, Exchange
from coupling.coordinator.separate import Course
from coupling.errors import (
    CouplingError,
    InfeasibleError,
    InputError,
    SolverError,
    WorkerError,
    listed,
    shown,
    warn,
)
from coupling.https.invitations import REGISTER, Register, address_of, is_loopback, read
from coupling.https.journal import Journal
from coupling.https.status import Status, stage_text
from coupling.keywords import takes
from coupling.market.horizons import naming_periods
from coupling.protocol.arrays import Malformed
from coupling.protocol.disclosure import needs, refusal
from coupling.protocol.messages import Silence
from coupling.protocol.polling import Consent, Greet, Rules
from coupling.protocol.settlement import Abort
from coupling.remote.extra import require_extra
from coupling.remote.options import Coordinating, are_open, method_of, settings_of
from coupling.remote.parts import market_attributes, warn_of
from coupling.results.attributes import described_value, reserve_attributes, versions
from coupling.results.netcdf import RESULT, save_result
from coupling.results.outputs import writable
from coupling.results.ties import ties_dataset
from coupling.solver.threads import single_threaded_algebra
from coupling.transport.nets import area_labels

if TYPE_CHECKING:
    from coupling.https.post import Post

JOURNAL = "coordinator.journal"  # its name in a market's folder
_NO_SCHEDULE = "No schedule had been agreed, so there is none."
#: What replies raise that are well formed each by itself, and yet don't fit together.
_MISFITS = (ValueError, LookupError, TypeError, ArithmeticError, AssertionError)


@takes(Coordinating)
def coordinate(folder: str | os.PathLike[str], options: Coordinating) -> xr.Dataset:
    """Lead the market of the operators that were invited into this folder, until it has cleared.

    It serves HTTPS meanwhile. The result has the ties, their prices, the payments and the
    certificate. A run that was broken off is taken up again by the same call. If an operator falls
    silent, the result is the best schedule agreed so far, which may be the day-ahead one. It then
    has a warning and no payments, and `converged` is false unless the intraday market had closed.

    Raises:
        InputError: The nets don't fit together, or an operator can't take part.
        InfeasibleError: The forecast or the reserve can't be met.
        WorkerError: An operator fell silent before there was any schedule.
    """
    require_extra()
    from coupling.https.certificates import served_certificate  # these need the extra
    from coupling.https.post import Post
    from coupling.https.server import listening_socket, serving

    folder, status = Path(folder).expanduser(), Status(options.progress)
    register = read(Register, folder / REGISTER)
    files = folder / register.certificate_file, folder / register.key_file
    if served_certificate(*files) != register.certificate:
        raise InputError(
            f"{files[0]} is not the invitations' certificate. Invite into a new folder."
        )
    if options.output is not None:
        writable(options.output, RESULT)
    host, port = _listening_address(register.url, options.listen)
    with ExitStack() as stack:
        journal = stack.enter_context(closing(Journal(folder / JOURNAL)))
        listener = stack.enter_context(listening_socket(host, port))
        rules = _begin_or_resume(journal, register, options)
        post = Post(journal, list(rules.areas), status, options.wait_s or options.deadline_s)
        stack.enter_context(serving(post, folder, register, listener))
        status.say(f"Listening on {host}, port {port}, for area {listed(rules.areas, 100)}.")
        ds = _lead_and_end(post, journal, rules, options)
    warn_of(ds)
    return ds


def _listening_address(url: str, listen: str | None) -> tuple[str, int]:
    host, port = address_of(url)
    if listen is None and is_loopback(host):
        return host, port
    if listen is None:
        warn(
            f"The invitations name {url}, but the coordinator listens on the loopback address "
            "alone. Unless something forwards calls to that, give `listen`, such as 0.0.0.0."
        )
        return "127.0.0.1", port
    for address in (f"{listen}:{port}", f"[{listen}]:{port}", listen):
        with suppress(InputError):
            return address_of(f"https://{address}")
    raise InputError(f"listen is {shown(listen)}. Give an address like 0.0.0.0 or 10.1.2.3:8700.")


def _begin_or_resume(journal: Journal, register: Register, options: Coordinating) -> Rules:
    """A market that no operator has joined yet, or that has ended, makes way for a new one."""
    recorded = json.loads(journal.fact("rules") or '{"areas": []}')
    has_begun = any(journal.fact(f"seal of {area}") for area in recorded["areas"])
    if not journal.fact("has_ended") and recorded["areas"]:
        rules = options.rules(recorded["areas"])
        same_rules = json.loads(_as_json(rules))
        differing = [name for name, value in same_rules.items() if recorded.get(name) != value]
        if has_begun and differing:
            raise InputError(
                f"{journal.path} holds an unfinished market with other settings: "
                f"{listed(differing)}. Run it with the same ones, or delete the file to start anew."
            )
        if has_begun or not (differing or set(register.hashes) ^ set(rules.areas)):
            return rules
    if not register.hashes:
        raise InputError(f"No area has an invitation to {journal.path.parent}. Invite some.")
    if len(register.hashes) == 1:
        raise InputError(
            f"Just one area has an invitation to {journal.path.parent}, so there is nothing to "
            "couple. Invite its neighbours, or clear its net alone with clear_centrally."
        )
    rules = options.rules(list(map(str, sorted(area_labels(list(register.hashes))))))
    journal.start_anew(market_id=secrets.token_hex(8), rules=_as_json(rules))
    return rules


def _as_json(rules: Rules) -> str:
    return json.dumps(asdict(rules), default=float)


def _lead_and_end(post: Post, journal: Journal, rules: Rules, options: Coordinating) -> xr.Dataset:
    """However the market ends, each operator is told."""
    from coupling.https.post import Diverged

    try:
        rules, consents = _greet(post, rules, options)
        ending = _lead(post, rules, consents)
    except Diverged:
        raise
    except CouplingError as error:
        _end(post, journal, [_abort(error)] * len(rules.areas))
        raise
    ds = ties_dataset(ending, _attributes(rules, post.market_id))
    if options.output is not None:
        save_result(ds, options.output)
    too_late = _abort(WorkerError(f"{ending.shortcoming} The coordinator has the ties' schedule."))
    last_messages: list[Any] = [
        too_late if area in post.silent_areas else ending.message_to(k)
        for k, area in enumerate(rules.areas)
    ]
    _end(post, journal, last_messages)
    return ds


def _greet(post: Post, rules: Rules, options: Coordinating) -> tuple[Rules, list[Consent]]:
    """Gives the rules with their reserve and mechanism, by default the fastest that all allow."""
    exchange = Exchange(Channel(post, area_labels(rules.areas), announce=post.announce), "joining")

    def refusals(rules: Rules) -> list[str]:
        is_linked = any(consent.has_periods for consent in consents)
        commits = any(consent.has_committable_units for consent in consents)
        by_area = zip(rules.areas, consents, strict=True)
        reasons = (refusal(area, c.discloses, rules, is_linked, commits) for area, c in by_area)
        return list(filter(None, reasons))

    try:
        consents = exchange.ask_all(Greet(rules))
        post.deadline_s = options.deadline_s
        if reasons := refusals(rules):
            raise InputError(" ".join(reasons))
        if are_open(rules):
            options = options.for_areas(any(consent.is_black_box for consent in consents))
            rules = replace(options, mechanism=options.mechanism or "offers").rules([*rules.areas])
            if refusals(rules):  # a mechanism that was named has passed already
                rules = replace(options, mechanism="admm").rules([*rules.areas])
            exchange.ask_all(Greet(rules))
    except Silence as silence:
        raise WorkerError(
            f"{silence} {_NO_SCHEDULE} An operator joins only if it discloses enough: "
            f"'{','.join(needs(rules, False, False))}', with 'commitment' for committable units"
            + (", and 'link-rows' for tables." if rules.mechanism == "offers" else ".")
        ) from None
    return rules, consents


def _lead(post: Post, rules: Rules, consents: list[Consent]) -> Ending:
    labels = area_labels(rules.areas)
    channel = Channel(post, labels, announce=post.announce)
    try:
        with single_threaded_algebra():
            course = Course(
                channel,
                method_of(rules),
                options=rules.reserve_options,
                has_real_time=rules.balancing is not None,
                is_linked=any(consent.has_periods for consent in consents),
                is_secured=rules.is_secured,
                has_black_boxes=any(consent.is_black_box for consent in consents),
                commitment=settings_of(rules).commitment_options,
            )
            with naming_periods(course.periods, np.array(labels, object)):
                return run_to_the_end(course)
    except Silence as silence:
        raise WorkerError(f"{silence} {_NO_SCHEDULE}") from None
    except CouplingError:
        raise
    except (*_MISFITS, Malformed) as error:
        raise WorkerError(
            f"The operators' replies don't fit together ({stage_text(*post.stage)}): "
            f"{type(error).__name__}: {error}. Check that all run the same release."
        ) from error


def _abort(error: CouplingError) -> Abort:
    kinds = InputError, InfeasibleError, SolverError
    kind: Any = next((kind for kind in kinds if isinstance(error, kind)), WorkerError).__name__
    return Abort(kind, str(error))


def _end(post: Post, journal: Journal, last_messages: list[Any]) -> None:
    """A result that an operator has not fetched is offered once more, by the next run."""
    missed = post.end(last_messages)
    has_result = not all(isinstance(message, Abort) for message in last_messages)
    if missed and has_result and not journal.fact("was_missed"):
        journal.note("was_missed", "yes")
        warn(
            f"Area {listed(missed)} did not fetch its result within the deadline. The same command "
            f"offers it once more. For a new market instead, first delete {journal.path}."
        )
        return
    if missed:
        warn(f"Area {listed(missed)} did not fetch the market's last message within the deadline.")
    journal.note("has_ended", "yes")


def _attributes(rules: Rules, market_id: str) -> dict[str, Any]:
    settings = settings_of(rules)
    names = (
        "window_min",
        "activation_min",
        "balancing",
        "day_ahead",
        "contingencies",
        "emergency_rating",
    )
    values = {name: getattr(settings, name) for name in names} | method_of(rules).attributes()
    values |= reserve_attributes(settings)
    texts = {name: described_value(value) for name, value in values.items() if name != "markets"}
    return texts | market_attributes(rules, market_id) | versions()
