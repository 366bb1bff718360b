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


def described(kind: Any) -> dict[str, About]:
    return {each.name: each.metadata["about"] for each in fields(kind)}


def takes(
    kind: Callable[P, Options],
) -> Callable[[Callable[[Net, Options], Result]], Callable[Concatenate[Net, P], Result]]:
    """Make a function of a net and options into one of a net and the options' keywords.

    Its signature and its docstring list them, as if they had been written out.
    """

    def decorate(function: Callable[[Net, Options], Result]) -> Any:
        signature, known = inspect.signature(function), described(kind)

        @wraps(function)
        def with_keywords(net: Net, **keywords: Any) -> Result:
            if unknown := [name for name in keywords if name not in known]:
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                )
            return function(net, kind(**keywords))  # type: ignore[call-arg]

        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters = [
            each.replace(kind=keyword) for each in inspect.signature(kind).parameters.values()
        ]
        net = next(iter(signature.parameters.values()))
        with_keywords.__signature__ = signature.replace(parameters=[net, *parameters])  # type: ignore[attr-defined]
        lines = (
            f"{name}: {'Per area. ' * each.per_area}{each.meaning}" for name, each in known.items()
        )
        indents = {"initial_indent": " " * 4, "subsequent_indent": " " * 8}
        arguments = "\n".join(textwrap.fill(line, 96, **indents) for line in lines)  # type: ignore[arg-type]
        with_keywords.__doc__ = f"{inspect.getdoc(function)}\n\nArgs:\n{arguments}"
        return with_keywords

    return decorate
