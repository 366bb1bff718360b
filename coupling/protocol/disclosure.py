"""What each reply discloses, and what a market needs of an operator that runs apart."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

from coupling.errors import InputError, listed, shown
from coupling.protocol import (
    borders,
    markets,
    newton,
    outages,
    polling,
    real_time,
    rounds,
    settlement,
    shortage,
    trials,
    turns,
)

#: Each of these includes those before it. OUTAGES and COMMITMENT each stand alone.
BOUNDARIES, OFFERS, LINK_ROWS = LEVELS = "boundaries", "offers", "link-rows"
OUTAGES, COMMITMENT = EXTRAS = "outages", "commitment"


class Topic(NamedTuple):
    """What the reply to a kind of request tells, and the least consent under which it is sent."""

    name: str
    content: str
    needs: str = BOUNDARIES


#: Every request that there is. Those with no topic get an empty reply.
TOPICS: dict[type, Topic | None] = {
    polling.Greet: Topic(
        "consent",
        "Whether it has profiles, committable units or a black box, and what it may disclose.",
    ),
    borders.AskBorderNames: Topic("border names", "The names of its border buses."),
    borders.Meet: Topic("border labels", "The labels of its branches and interfaces at borders."),
    borders.AskTaken: Topic("labels in use", "Which of all such labels an inner element has too."),
    borders.AskBorder: Topic(
        "halves of ties",
        "Each half's name, voltage and electrical data, and which halves are joined inside. "
        "The limits of shared interfaces. A typical susceptance, to a power of two.",
    ),
    borders.Connect: None,
    markets.AskPeriods: Topic("periods", "The times and lengths of its profiles' rows, if any."),
    markets.AskRatings: Topic("ratings of ties", "Those that its profiles set, in each period."),
    markets.Begin: Topic("committable units", "Whether it has any."),
    markets.Take: None,
    markets.KeepSchedule: Topic("fast units", "Whether it has any that it could still start."),
    rounds.Vary: None,
    rounds.Adopt: None,
    rounds.Open: Topic(
        "scales", "Its demand, a typical marginal cost and susceptance, each to a power of two."
    ),
    rounds.Ask: Topic(
        "quotes", "Flows and angles on its ties, with its total cost or its prices at the tie ends."
    ),
    rounds.Probe: Topic(
        "offers",
        "Many sets of flows and angles on its ties, each with its total cost. Shares of the bound. "
        "Over linked periods also link rows: ramps, stores and constraints, with no labels.",
        OFFERS,
    ),
    **dict.fromkeys(
        (newton.Linearise, newton.Direct),
        Topic(
            "slopes",
            "Where calls share many rows, in place of offers: one boundary with its total cost, "
            "and how that boundary follows the prices. Shares of the bound.",
            OFFERS,
        ),
    ),
    rounds.Close: Topic(
        "closings",
        "Its total cost at a run's end, and what it lacks if the market is infeasible. Whether a "
        "store could end fuller for nothing. If power runs both ways at once in a store or on "
        "lossy links, or a unit breaks its ramp: how much, to a power of two, and the least that "
        "stopping it costs.",
    ),
    shortage.AskCircumstances: Topic(
        "circumstances", "Whether it has reserve, an update, lost load or constraints of its own."
    ),
    trials.AskNeeded: Topic(
        "needs of reserve",
        "The MW that it must cover in each period, up and down, and whether some room is free. "
        "Each area learns its own part of each call, which depends on the others' MW.",
    ),
    trials.SetCalls: None,
    trials.TryCalls: Topic("accuracy", "How exact its schedule is, to a power of two."),
    **dict.fromkeys(
        (trials.AskLimits, trials.Watch, trials.SetFactors),
        Topic(
            "limits in calls",
            "How many of its limits a call breaks, with no labels, and their factors at its ties.",
        ),
    ),
    trials.SetLinkPrices: None,
    **dict.fromkeys(
        (trials.Move, trials.AskSlopes, trials.AskReach),
        Topic(
            "subtotals of calls",
            "What all its units together add to each balance and to each such limit's margin, and "
            "how much more they could. These hold no cost.",
        ),
    ),
    **dict.fromkeys(
        (trials.AskInjected, trials.AskAngles, trials.SetFlows),
        Topic(
            "power flows of calls",
            "Its net export and the angles on its ties, for given flows on those. The impedances "
            "between its tie ends can be worked out from enough of them.",
        ),
    ),
    turns.Keep: None,
    turns.Recall: None,
    turns.Relax: Topic("choices", "Whether it has units to start or stop.", COMMITMENT),
    turns.AskSketch: Topic(
        "sketches",
        "For each period, many sets of flows and angles on its ties, each with its extra cost. The "
        "area whose turn it is gets these too.",
        COMMITMENT,
    ),
    turns.Commit: Topic(
        "turns",
        "The flows and angles that it has committed for, its total cost, and a new sketch. The "
        "first area also tells what it would save if its units could be partly on.",
        COMMITMENT,
    ),
    turns.AskFew: Topic("few choices", "Whether it has few units and periods.", COMMITMENT),
    turns.AskBid: Topic(
        "bids",
        "Flows and angles on its ties for all periods, with its total cost and its share of the "
        "bound. Which of its bids lie in each half of a split.",
        COMMITMENT,
    ),
    turns.Split: Topic(
        "splits", "How far a blend of its bids mixes one state, which it doesn't name.", COMMITMENT
    ),
    outages.Describe: Topic("equivalents", "The impedances between its tie ends.", OUTAGES),
    outages.Admittance: None,
    outages.Screen: Topic("shifts", "How far its outages can shift the flows on ties.", OUTAGES),
    outages.FindMargins: Topic(
        "margins", "The room on branches that such shifts could overload, with no labels.", OUTAGES
    ),
    outages.FindThreats: Topic(
        "threats", "The labels and factors of its outages that overload another area.", OUTAGES
    ),
    outages.MakeRows: Topic(
        "needs", "Whether it has new rows of security, and which foreign flows they need.", OUTAGES
    ),
    outages.Relay: Topic("relayed flows", "The flows on the branches of those outages.", OUTAGES),
    real_time.AskSteps: Topic("steps", "The lengths of the rows of its table of what happened."),
    real_time.Balance: None,
    real_time.KeepBalance: None,
    settlement.Hold: Topic("self-reliance", "Whether it can do without trade."),
    settlement.AskTieEnds: Topic(
        "final prices",
        "Its prices at its tie ends, and the angle from those to its reference bus. The price and "
        "use of each interface and row of security that involves another area.",
    ),
    settlement.AskChanges: Topic(
        "changes", "What trade adds to the flows that it relays.", OUTAGES
    ),
    settlement.AskGain: Topic(
        "gains", "Its gain from trade over all periods, where units can start intraday.", COMMITMENT
    ),
    settlement.Finish: None,
    settlement.Abort: None,
}


def consent_to(words: str | Collection[str]) -> tuple[str, ...]:
    """All that these words allow. They may be one text, with commas."""
    known = (*LEVELS, *EXTRAS)
    given = words.split(",") if isinstance(words, str) else words
    given = given if isinstance(given, Collection) else ()
    spelled = {str(word).strip().casefold().replace("_", "-").replace(" ", "-") for word in given}
    if not spelled & {*LEVELS} or spelled - {*known}:
        raise InputError(
            f"disclose must be one of {listed(LEVELS)}, with any of {listed(EXTRAS)}, as in "
            f"'{OFFERS},{OUTAGES}'; got {shown(words)}."
        )
    highest = max(LEVELS.index(word) for word in spelled - {*EXTRAS})
    return LEVELS[: highest + 1] + tuple(word for word in EXTRAS if word in spelled)


def needs(rules: polling.Rules, is_linked: bool, commits: bool) -> list[str]:
    """The least consent for a market, with its level first. An open mechanism can be admm."""
    level = BOUNDARIES if rules.mechanism != "offers" else LINK_ROWS if is_linked else OFFERS
    return [level, *[OUTAGES] * rules.is_secured, *[COMMITMENT] * commits]


def refusal(
    area: str, consent: Collection[str], rules: polling.Rules, is_linked: bool, commits: bool
) -> str:
    """Why an area can't take part in this market, or "" if it can."""
    needed = needs(rules, is_linked, commits)
    if not (lacking := [word for word in needed if word not in consent]):
        return ""
    remedies = {OUTAGES: "no contingencies", COMMITMENT: "no commitment"}
    ways_out = [remedies.get(word, "the mechanism admm") for word in lacking]
    enough = consent_to([*needed, *(word for word in consent if word in LEVELS + EXTRAS)])
    words = enough[sum(word in LEVELS for word in enough) - 1 :]
    return (
        f"The market needs {' and '.join(lacking)}, which area {area} doesn't disclose. It can "
        f"join with disclose='{','.join(words)}', or the market can run with "
        f"{' and '.join(ways_out)}."
    )


def is_allowed(request: Any, reply: Any, consent: Collection[str]) -> bool:
    """Whether a reply may leave, whatever the coordinator has said of its market."""
    topic = TOPICS[type(request)]
    has_link_rows = isinstance(reply, rounds.OfferList) and reply.links is not None
    return topic is None or (LINK_ROWS if has_link_rows else topic.needs) in consent
