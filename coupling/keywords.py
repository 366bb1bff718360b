"""Keywords that are declared once, as the fields of a dataclass, for functions and flags alike."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

P = ParamSpec("P")
Net = TypeVar("Net")
Options = TypeVar("Options")
Result = TypeVar("Result")


@dataclass(frozen=True)
class About:
    """What a keyword means, and what it may be: one of `choices`, or a number that is `valid`."""

    meaning: str
    choices: tuple[str, ...] = ()
    valid: Callable[[float], bool] | None = None
    wanted: str = ""  # what `valid` asks for, in words
    per_area: bool = False


def about(meaning: str, **rules: Any) -> dict[str, About]:
    """The metadata of a keyword's field."""
    return {"about": About(meaning, **rules)}


def described(options_class: Any) -> dict[str, About]:
    """What each keyword of a dataclass of options means, by its name."""
    return {field.name: field.metadata["about"] for field in fields(options_class)}


def takes(
    options_class: Callable[P, Options],
) -> Callable[[Callable[[Net, Options], Result]], Callable[Concatenate[Net, P], Result]]:
    """Make a function of a net and options into one of a net and the options' keywords.

    Its signature and its docstring list them, as if they had been written out.
    """

    def decorate(function: Callable[[Net, Options], Result]) -> Any:
        signature, declared = inspect.signature(function), described(options_class)

        @wraps(function)
        def with_keywords(net: Net, **keywords: Any) -> Result:
            if unknown := [name for name in keywords if name not in declared]:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(net, options_class(**keywords))  # type: ignore[call-arg]

        keyword_parameters = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(options_class).parameters.values()
        ]
        net = next(iter(signature.parameters.values()))
        with_keywords.__signature__ = signature.replace(parameters=[net, *keyword_parameters])  # type: ignore[attr-defined]
        with_keywords.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:\n{_args_section(declared)}"
        return with_keywords

    return decorate


def _args_section(keywords: dict[str, About]) -> str:
    entries = (
        f"{name}: {'Per area. ' if keyword.per_area else ''}{keyword.meaning}"
        for name, keyword in keywords.items()
    )
    return "\n".join(
        textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for entry in entries
    )
