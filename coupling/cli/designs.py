"""A market design as it is typed after `--design`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import fields
from typing import Any

from coupling.comparison.design import Design
from coupling.comparison.rules import KINDS
from coupling.errors import InputError, listed


def typed_design(text: str) -> Design:
    """Such as "cts", "ntc:share=0.3", or with capacities from one area to another "ntc:A/B=300"."""
    name, _, rest = (part.strip() for part in text.partition(":"))
    if (kind := KINDS.get(name.casefold().replace("-", "_"))) is None:
        raise InputError(f"--design {text}: no such design. Use one of {listed(KINDS)}.")
    options, known = dict[str, Any](), [own.name for own in fields(kind)]
    for option in filter(None, rest.split(",")):
        key, _, given = (part.strip() for part in option.rpartition("="))
        value: Any = given
        with suppress(ValueError):
            value = int(given) if given.isdecimal() else float(given)
        if "/" in key and "mw" in known and isinstance(options.setdefault("mw", {}), dict):
            options["mw"][tuple(key.split("/"))] = value
        elif key.replace("-", "_") in known:
            options[key.replace("-", "_")] = value
        else:
            offered = listed(f"{own}=..." for own in known) or "no options"
            raise InputError(f"--design {text}: {option!r} is no option. It takes {offered}.")
    return kind(**options)
