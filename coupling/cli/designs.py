"""A market design as it is typed after `--design`."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import fields
from typing import Any

from coupling.comparison.variant import DESIGN_TYPES, Variant
from coupling.errors import InputError, listed
from coupling.protocol.options import Options

_SETTINGS = ("reserve", "balancing", "risk", "cv", "correlation", "activation_min")
_OWN_OPTIONS = "own-options"  # a kind of reserve: options that are not traded


def typed_design(text: str) -> Variant:
    """Parse "cts", "ntc:share=0.3,risk=0.01", or "ntc:A/B=300" for a capacity from A to B."""
    name, _, option_text = (part.strip() for part in text.partition(":"))
    if (kind := DESIGN_TYPES.get(name.casefold().replace("-", "_"))) is None:
        raise InputError(f"--design {text}: no such design. Use one of {listed(DESIGN_TYPES)}.")
    options, settings = dict[str, Any](), dict[str, Any]()
    option_names = [field.name for field in fields(kind)]
    for option in filter(None, option_text.split(",")):
        key, _, value_text = (part.strip() for part in option.rpartition("="))
        value: Any = value_text
        with suppress(ValueError):
            value = int(value_text) if value_text.isdecimal() else float(value_text)
        if "/" in key and "mw" in option_names and isinstance(options.setdefault("mw", {}), dict):
            options["mw"][tuple(key.split("/"))] = value
        elif key.replace("-", "_") in option_names:
            options[key.replace("-", "_")] = value
        elif (setting := key.replace("-", "_")) in _SETTINGS:
            is_own = (setting, value) == ("reserve", _OWN_OPTIONS)
            settings[setting] = Options(trade=False) if is_own else value
        else:
            offered = ", ".join(f"{allowed}=..." for allowed in (*option_names, *_SETTINGS))
            raise InputError(f"--design {text}: {option!r} is no option. It takes {offered}.")
    return Variant(kind(**options), **settings)
