"""Checks of a single keyword's value."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

from coupling.errors import InputError


def check_number(name: str, value: Any, valid: Callable[[float], bool], wanted: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not valid(float(value)):
        raise InputError(f"{name} must be {wanted}; got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
