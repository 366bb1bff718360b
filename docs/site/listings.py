"""The manual's reference pages, made from the source. A test fails if the files differ from it."""

import argparse
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import coupling
from coupling.cli.flags import build_parser
from coupling.grid.vocabulary import READ
from coupling.results import schema

_MADE = "<!-- Made from the source by `python docs/site/build.py --refresh`. Don't edit it. -->"
#: The public names, by what they are for.
_NAMES = {
    "Reading": "load_network load_profiles check",
    "Clearing a market": "couple clear_centrally sweep run_series compare build_model",
    "Operators apart": "split invite coordinate join merge",
    "Analysing a result": "settle audit stress_test screen",
    "Keeping a result": "save_result load_result export write_results write_set_points",
    "Pictures": "plot_grid plot_prices plot_gains plot_rounds plot_over_time plot_price_duration "
    "plot_congestion plot_comparison plot_domain plot_reliability",
    "Mechanisms": "Offers ADMM Paper",
    "Reserve and forecast errors": "Options Gaussian DistributionFree Empirical",
    "Starting and stopping units": "Commitment",
    "Designs to compare": "NTC FlowBased CTS Variant",
    "A market of your own": "Market Terms Answer",
    "Errors and warnings": "CouplingError InputError InfeasibleError SolverError WorkerError "
    "CouplingWarning NotConvergedWarning",
}
#: The schema's groups, each with its heading and what there is to say of it.
_VARIABLES = {
    "OUTCOME": ("The intraday market", "[The model](model.md#signs) defines the signs."),
    "DAY_AHEAD": ("The day-ahead market", ""),
    "RUN": ("The rounds", ""),
    "INPUT": ("Inputs", "These record what was cleared."),
    "COORDINATES": ("Coordinates", ""),
    "SETTLEMENT": ("From settle", "See [who gains](analysis.md#settlement)."),
    "AUDIT": ("From audit", "See [the audit](analysis.md#audit)."),
    "RELIABILITY": ("From stress_test", "See [the stress test](analysis.md#stress-test)."),
    "BENCHMARK": ("From coupling run", "It stores the last three groups too, and these."),
    "OPTIONS": ("Options", "These are there if reserve is held as [options](options.md)."),
    "OPTION_SETTLEMENT": ("Options, from settle", ""),
    "REAL_TIME": (
        "Real time",
        "These are there with [`actual`](real-time.md). Each is a mean over a period's steps, "
        "unless it says otherwise. Such a result also has `realised_cost`, "
        "`realised_unserved_mw` and `curtailed_mw`, which are listed under "
        "[From compare](#from-compare).",
    ),
    "BALANCED_DRAWS": (
        "Balanced draws",
        "`stress_test` gives these too, if it [balances its draws](real-time.md#choose-a-risk).",
    ),
    "POINT": ("From sweep and run_series", "They give the variables of `settle` too, and these."),
    "PERIODS": (
        "Along time",
        "In a series or a linked market, every variable that a profile can change has the dim "
        "`time` too. Such a result has no `error_mw`, which follows from these.",
    ),
    "LINKS": (
        "Linked periods",
        "What describes the rounds or the audit as a whole has no `time`, and its money is a mean "
        "per hour. A series in rolling windows has none of these totals. Each window's rounds, "
        "solves and bytes stand at its first period.",
    ),
    "COMMITMENT": (
        "Commitment",
        "These are there if some unit is [committable](commitment.md). `min_p_mw` and `max_p_mw` "
        "are then a unit's limits while it runs. In rolling windows there is no bound, and each "
        "day's uplift stands at its first period.",
    ),
    "SECURITY": (
        "Security",
        "These are there with [contingencies](security.md). `screen` gives all but "
        "`security_cost` and `screenings`.",
    ),
    "PAIRS": ("Outages that bind", ""),
    "COMPARISON": (
        "From compare",
        "These lie along `design`, and any `time`. So do `status`, the market's `export_mw`, and "
        "after redispatch `cost`, `area_cost`, `p_mw` and `tie_flow_mw`. What all designs share "
        "has no `design`, and the flow-based ones lie along `domain`.",
    ),
    "DISCLOSURES": (
        "From join and coordinate",
        "[An operator's result](operators.md#what-needs-the-whole-grid) has the variables of "
        "`couple` and `settle` for its own area, and these. The coordinator's has those of the "
        "ties and the rounds, the payments, and the total costs. The attribute `part` is `area` "
        "or `ties`, and `market_id` is the same in all results of one market.",
    ),
}


def reference_pages() -> dict[str, str]:
    """Each page's text, by its file's name."""
    pages = {"python": _python, "commands": _commands, "columns": _columns, "dataset": _dataset}
    return {
        f"{name}.md": "\n\n".join([_MADE, *filter(None, parts())]) + "\n"
        for name, parts in pages.items()
    }


def _paragraph(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)


def _table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [list(headings), *map(list, rows)]
    lines.insert(1, ["---"] * len(lines[0]))
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def _python() -> Iterator[str]:
    yield "# Python reference"
    yield _paragraph(
        "What can I call, and with which arguments? These are all the public names of `coupling`. "
        "Throughout, `net` is a pandapower net, `ds` is a [result](dataset.md), and `ax` is the "
        "matplotlib axes to draw in. A plot function makes its own if it gets none, and returns "
        "them. [The glossary](glossary.md) explains the terms."
    )
    if unlisted := set(dir(coupling)) ^ set(" ".join(_NAMES.values()).split()):
        raise ValueError(f"{unlisted} must be both public and listed here.")
    for heading, names in _NAMES.items():
        yield f"## {heading}"
        for name in names.split():
            yield from _described(name, getattr(coupling, name))


def _described(name: str, public: Any) -> Iterator[str]:
    parts = re.split(r"\n\n(Args|Raises):\n", inspect.getdoc(public) or "")
    lists = {title: _entries(text) for title, text in zip(parts[1::2], parts[2::2], strict=True)}
    yield f"### {name}"
    if isinstance(public, type) and issubclass(public, BaseException):
        yield f"It is a kind of {' and '.join(f'`{base.__name__}`' for base in public.__bases__)}."
    elif public is coupling.Market:
        yield f"```text\n{_signature('answer', coupling.Market.answer)}\n```"
    else:
        yield f"```text\n{_signature(f'coupling.{name}', public)}\n```"
    yield re.sub(r"(?m)(?:^    .*\n?)+", _as_block, parts[0]).strip()
    for title, heading in (("Args", "Argument"), ("Raises", "It raises")):
        if title in lists:
            yield _table((heading, "Meaning"), ((f"`{key}`", text) for key, text in lists[title]))
    if public is coupling.Market:
        yield f"`answer` gives: {inspect.getdoc(coupling.Market.answer)}"


def _as_block(indented: re.Match[str]) -> str:
    return f"```text\n{textwrap.dedent(indented[0]).rstrip()}\n```\n"


def _entries(text: str) -> list[tuple[str, str]]:
    """Those of a docstring's list, in which each starts like "name: "."""
    parts = re.split(r"(?m)^(\w+): ", textwrap.dedent(text))
    return list(zip(parts[1::2], parts[2::2], strict=True))


def _signature(name: str, function: Any) -> str:
    """With the defaults, and without the types."""
    signature = inspect.signature(function)
    bare = [part.replace(annotation=part.empty) for part in signature.parameters.values()]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return textwrap.fill(name + text.replace("'", '"'), 80, subsequent_indent="    ")


def _commands() -> Iterator[str]:
    yield "# Command reference"
    yield _paragraph(
        "Which commands are there, and which flags do they take? This is the text of each one's "
        "`--help`. [Work from the command line](command-line.md) shows them in use, and has the "
        "exit codes."
    )
    actions = build_parser()._actions
    commands = next(action for action in actions if isinstance(action, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        yield f"## coupling {name}"
        yield _paragraph(parser.description)
        yield f"```text\n{parser.epilog.splitlines()[1].strip()}\n```"
        notes = [group for group in parser._action_groups if group.description]
        yield "\n".join(f"- *{group.title}:* {group.description}." for group in notes)
        flags = [action for action in parser._actions if action.dest != "help"]
        rows = [(_spelled(action), _help_of(action)) for action in flags]
        yield _table(("Argument", "Meaning"), rows) if rows else ""


def _spelled(action: argparse.Action) -> str:
    if not action.option_strings:
        return f"`{action.metavar}`" + " ..." * (action.nargs == "+")
    value = action.metavar or action.dest.upper()
    flags = ", ".join(f"`{flag}`" for flag in action.option_strings)
    has_choices = action.choices or str(value).startswith("{")
    return flags if action.nargs == 0 or has_choices else f"{flags} `{value}`"


def _help_of(action: argparse.Action) -> str:
    text = re.sub(r"--[\w-]+", r"`\g<0>`", (action.help or "").replace("%%", "%"))
    choices = f" One of {', '.join(f'`{choice}`' for choice in action.choices or ())}."
    is_required = action.required and action.option_strings
    return f"{text}." + choices * bool(action.choices) + " Required." * bool(is_required)


def _columns() -> Iterator[str]:
    yield "# Input columns"
    yield _paragraph(
        "Which columns of a net matter? Those below are read, and no other has any effect. A star "
        "marks those that pandapower doesn't define: add them as you would any column. All of "
        "them are optional, apart from the areas, and an interface's branches and limit. A column "
        "is found in any letter case."
    )
    yield _paragraph(
        "[Prepare your own net](own-net.md) says which you need, and [How a net is read]"
        "(networks.md) has the rules. The columns of a table of profiles are under [Give load "
        "and wind by period](profiles.md#columns)."
    )
    for table, entries in READ.items():
        yield f"## net.{table}"
        names = (", ".join(f"`{name}`" for name in entry.columns.split()) for entry in entries)
        marks = (r" \*" * entry.is_ours for entry in entries)
        cells = map(str.__add__, names, marks)
        yield _table(("Column", "Meaning"), zip(cells, (e.meaning for e in entries), strict=True))


def _dataset() -> Iterator[str]:
    yield "# Result variables"
    yield _paragraph(
        "What does a result hold? It is an xarray dataset, in which each variable has its `units` "
        "and a `long_name`. `couple` and `clear_centrally` give the first five groups below. "
        "[Your own constraints](own-constraints.md#in-the-result) add variables of their own. The "
        "Greek letters are [the paper's](model.md#equations)."
    )
    yield _paragraph(
        "Money is in the currency of the net's costs, and is written `$`. What doesn't apply is "
        "NaN, such as the price at a bus with no supply. No limit is `inf`. An element that is "
        "out of service is left out. The attributes hold the settings, the packages' versions and "
        "`schema_version`. A setting that differs by area is there as JSON."
    )
    yield _paragraph(
        "`ds.to_netcdf(path)` works as it is, also after reading and concatenating. `save_result` "
        "does the same, but never leaves half a file. `load_result` reads a file whole, and checks "
        "its version. Text is stored as characters, which keeps xarray from cutting longer labels "
        "to a file's old width."
    )
    for group, (heading, note) in _VARIABLES.items():
        yield f"## {heading}"
        yield _paragraph(note)
        rows = (
            (f"`{name}`", dims.replace(" ", ", "), "" if units == schema.PURE else units, meaning)
            for name, (dims, units, meaning) in getattr(schema, group).items()
        )
        yield _table(("Name", "Dims", "Unit", "Meaning"), rows)
