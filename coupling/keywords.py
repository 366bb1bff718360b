"""Keywords that are declared once, as the fields of a dataclass, for functions and flags alike."""

from __future__ import annotations

import inspect
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import partial, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

P = ParamSpec("P")
First = TypeVar("First")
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


def as_in(options_class: Any, name: str, meaning: str = "") -> Any:
    """A field like one of another dataclass of options, perhaps in other words, for one area."""
    original = next(entry for entry in fields(options_class) if entry.name == name)
    rules = original.metadata["about"]
    rules = replace(rules, meaning=meaning or rules.meaning, per_area=False)
    return field(default=original.default, metadata={"about": rules})


def described(options_class: Any) -> dict[str, About]:
    """What each keyword of a dataclass of options means, by its name."""
    return {field.name: field.metadata["about"] for field in fields(options_class)}


def takes(
    options_class: Callable[P, Options],
) -> Callable[[Callable[[Net, Options], Result]], Callable[Concatenate[Net, P], Result]]:
    """Make a function of a net and options into one of a net and the options' keywords.

    Its signature and its docstring list them, as if they had been written out.
    """

    return partial(_with_keywords, options_class)


def takes_two(
    options_class: Callable[P, Options],
) -> Callable[
    [Callable[[First, Net, Options], Result]], Callable[Concatenate[First, Net, P], Result]
]:
    """Like `takes`, for a function with one more argument before the net."""
    return partial(_with_keywords, options_class)


def _with_keywords(options_class: Any, function: Callable[..., Any]) -> Any:
    signature, declared = inspect.signature(function), described(options_class)
    leading = signature.replace(parameters=list(signature.parameters.values())[:-1])

    @wraps(function)
    def with_keywords(*arguments: Any, **keywords: Any) -> Any:
        named = {name: keywords.pop(name) for name in leading.parameters if name in keywords}
        if unknown := [name for name in keywords if name not in declared]:
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
            )
        return function(*leading.bind(*arguments, **named).args, options_class(**keywords))

    keyword_parameters = [
        parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for parameter in inspect.signature(options_class).parameters.values()
    ]
    parameters = [*leading.parameters.values(), *keyword_parameters]
    with_keywords.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    with_keywords.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:\n{_args_section(declared)}"
    return with_keywords


def _args_section(keywords: dict[str, About]) -> str:
    entries = (
        f"{name}: {'Per area. ' if keyword.per_area else ''}{keyword.meaning}"
        for name, keyword in keywords.items()
    )
    return "\n".join(
        textwrap.fill(entry, 96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for entry in entries
    )
