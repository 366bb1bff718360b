"""A market design as it is typed after `--design`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import fields
from typing import Any

from coupling.comparison.design import Design
from coupling.comparison.rules import DESIGN_TYPES
from coupling.errors import InputError, listed


def typed_design(text: str) -> Design:
    """Parse "cts", "ntc:share=0.3", or "ntc:A/B=300" for a capacity from area A to area B."""
    name, _, option_text = (part.strip() for part in text.partition(":"))
    if (kind := DESIGN_TYPES.get(name.casefold().replace("-", "_"))) is None:
        raise InputError(f"--design {text}: no such design. Use one of {listed(DESIGN_TYPES)}.")
    options, option_names = dict[str, Any](), [field.name for field in fields(kind)]
    for option in filter(None, option_text.split(",")):
        key, _, value_text = (part.strip() for part in option.rpartition("="))
        value: Any = value_text
        with suppress(ValueError):
            value = int(value_text) if value_text.isdecimal() else float(value_text)
        if "/" in key and "mw" in option_names and isinstance(options.setdefault("mw", {}), dict):
            options["mw"][tuple(key.split("/"))] = value
        elif key.replace("-", "_") in option_names:
            options[key.replace("-", "_")] = value
        else:
            offered = listed(f"{allowed}=..." for allowed in option_names) or "no options"
            raise InputError(f"--design {text}: {option!r} is no option. It takes {offered}.")
    return kind(**options)
