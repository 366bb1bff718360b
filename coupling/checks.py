"""Checks of a single keyword's value."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from coupling.errors import InputError, shown


def check_number(name: str, value: Any, valid: Callable[[float], bool], wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise InputError(f"{name} must be {wanted}; got {shown(value)}.")


def check_count(name: str, value: Any, least: int = 1, most: float = math.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up; got {shown(value)}.")
    if int(value) > most:
        raise InputError(f"{name} is {value:,}, and the limit is {most:,}. Ask for fewer.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {shown(value)}."
        )
