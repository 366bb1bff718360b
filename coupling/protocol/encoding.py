"""Messages as bytes: msgpack's maps, lists, numbers and texts, and nothing that could run.

A message is a map of its fields. The reader knows which type to expect, and builds only that. It
refuses any field that is missing, is unknown, or breaks what `fields.py` says of it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NamedTuple,
    TypeVar,
    Union,
    get_args,
    get_origin,
    get_type_hints,
)

import msgpack
import numpy as np
from scipy import sparse

from coupling.protocol.arrays import (
    LARGEST_NUMBER,
    Lengths,
    Malformed,
    check_numbers,
    checked_array,
    checked_matrix,
    entries,
    plain_array,
    plain_matrix,
)
from coupling.protocol.disclosure import TOPICS
from coupling.protocol.fields import Holds, numbers
from coupling.protocol.messages import Request
from coupling.protocol.polling import Failed, Failure, Notice, Poll

#: Both sides must have the same. It rises with any change to a message's fields or meaning.
VERSION = 4
MOST_BYTES = 2**27  # of a call or a notice
_ENVELOPE_BYTES = 2**16  # the room that is left around a request or a reply
_LONGEST_TEXT = 100_000
_REQUESTS = {kind.__name__: kind for kind in TOPICS}

Envelope = TypeVar("Envelope", Poll, Notice)


def encode(envelope: Poll | Notice) -> bytes:
    return msgpack.packb({"version": VERSION, "content": _codec(type(envelope)).plain(envelope)})


def decode(content: bytes, kind: type[Envelope]) -> Envelope:
    data = _unpacked(content)
    version = data.get("version") if isinstance(data, dict) else None
    if type(version) is int and version != VERSION:
        raise Malformed(
            f"it is of version {version} of the messages, and this side reads version {VERSION}. "
            "Install the same release of pandapower-coupling on both"
        )
    version, message = entries(data, "version", "content")
    _codec(int).checked(version, {})
    return _codec(kind).checked(message, {})


def encode_request(request: Request[Any]) -> bytes:
    kind = type(request)
    return _packed({"kind": kind.__name__, "content": _codec(kind).plain(request)})


def decode_request(content: bytes) -> Request[Any]:
    name, data = entries(_unpacked(content), "kind", "content")
    if not isinstance(name, str) or name not in _REQUESTS:
        raise Malformed("it is no known request")
    return _codec(_REQUESTS[name]).checked(data, {})


def encode_reply(request: Request[Any], reply: Any) -> bytes:
    return _packed({"failure": None, "content": _plain(reply, _codec(_reply_type(type(request))))})


def encode_failure(failure: Failure) -> bytes:
    return _packed({"failure": failure, "content": None})


def decode_reply(content: bytes, request: Request[Any]) -> Any:
    """The reply must fit its request, in its type and its lengths. A failure gives a `Failed`."""
    failure, data = entries(_unpacked(content), "failure", "content")
    if failure is not None:
        return Failed(_codec(Failure).checked(failure, {}))
    return _codec(_reply_type(type(request))).checked(data, _lengths_in(request))


def _lengths_in(message: Any) -> Lengths:
    lengths: Lengths = {}
    message_type: type = type(message)
    for name, holds in _field_holds(message_type).items():
        if isinstance(value := getattr(message, name), np.ndarray):
            lengths |= zip(holds.dims, value.shape, strict=True) if holds else ()
        elif is_dataclass(value):
            lengths |= _lengths_in(value)
    return lengths


@cache
def _field_holds(kind: type) -> dict[str, Holds | None]:
    types = _field_types(kind).items()
    return {name: get_args(of)[1] if get_origin(of) is Annotated else None for name, of in types}


def _packed(data: Any) -> bytes:
    content = msgpack.packb(data)
    if len(content) > MOST_BYTES - _ENVELOPE_BYTES:
        raise Malformed(f"it has {len(content):,} bytes, and {MOST_BYTES:,} is the limit")
    return content


def _unpacked(content: bytes) -> Any:
    try:
        return msgpack.unpackb(content, max_ext_len=0)
    except (ValueError, msgpack.UnpackException):
        raise Malformed("it is not msgpack") from None


def _reply_type(kind: type) -> Any:
    return get_args(kind.__orig_bases__[0])[0]  # type: ignore[attr-defined]


@cache
def _field_types(kind: type) -> dict[str, Any]:
    hints = get_type_hints(kind, include_extras=True)
    return {field.name: hints[field.name] for field in fields(kind)}


class _Codec(NamedTuple):
    """What a type asks of its values. It is worked out once, as `typing` is slow to inspect."""

    plain: Callable[[Any], Any]  # gives a value as data for msgpack
    checked: Callable[[Any, Lengths], Any]  # gives the value that data stands for, if it fits


def _new_codec(kind: Any) -> _Codec:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType) and NoneType in arguments:
        return _optional(_codec(arguments[0]))
    if origin is Annotated and arguments[0] is not float:
        return _array(*arguments)
    if isinstance(kind, type) and is_dataclass(kind):
        return _message(kind)
    if origin is tuple:
        return _tuple(arguments)
    if origin in (dict, Mapping):  # as pairs, since an area's label may be a number
        plain, checked = _tuple((tuple[arguments], ...))  # type: ignore[valid-type]
        return _Codec(
            lambda value: plain(value.items()), lambda data, lengths: dict(checked(data, lengths))
        )
    if origin is Literal:
        return _choice(arguments)
    if origin is Annotated:
        return _scalar((float,), arguments[1])
    # Only an area's label is declared as Any.
    return _scalar((str, int) if kind is Any else arguments or (kind,), numbers())


_codec: Callable[[Any], _Codec] = cache(_new_codec)


def _plain(value: Any, codec: _Codec) -> Any:
    """A None that the type doesn't allow is left for the reader to refuse."""
    return None if value is None else codec.plain(value)


def _optional(codec: _Codec) -> _Codec:
    return _Codec(
        codec.plain, lambda data, lengths: None if data is None else codec.checked(data, lengths)
    )


def _array(kind: Any, holds: Holds) -> _Codec:
    if kind is sparse.csr_array:
        return _Codec(plain_matrix, lambda data, lengths: checked_matrix(data, holds, lengths))
    return _Codec(
        lambda value: plain_array(value, holds),
        lambda data, lengths: checked_array(data, holds, lengths),
    )


def _message(kind: type) -> _Codec:
    codecs = {name: _codec(of) for name, of in _field_types(kind).items()}

    def plain(value: Any) -> dict[str, Any]:
        return {name: _plain(getattr(value, name), codec) for name, codec in codecs.items()}

    def checked(data: Any, lengths: Lengths) -> Any:
        values = {}
        for name, of_field in zip(codecs, entries(data, *codecs), strict=True):
            try:
                values[name] = codecs[name].checked(of_field, lengths)
            except Malformed as fault:
                raise Malformed(f"in {kind.__name__}.{name}, {fault}") from None
        try:
            return kind(**values)
        except ValueError as fault:  # from a check of its own
            raise Malformed(f"in {kind.__name__}, {fault}") from None

    return _Codec(plain, checked)


def _tuple(items: tuple[Any, ...]) -> _Codec:
    codecs = [_codec(item) for item in items if item is not ...]

    def by_item(count: int) -> list[_Codec]:
        return codecs * count if items[-1] is ... else codecs

    def checked(data: Any, lengths: Lengths) -> tuple[Any, ...]:
        if not isinstance(data, list) or len(of_items := by_item(len(data))) != len(data):
            raise Malformed("it must be a list, of the right length")
        return tuple(of.checked(item, lengths) for item, of in zip(data, of_items, strict=True))

    return _Codec(lambda value: list(map(_plain, value, by_item(len(value)))), checked)


def _choice(choices: tuple[Any, ...]) -> _Codec:
    def checked(data: Any, _: Lengths) -> Any:
        if not any(type(data) is type(choice) and data == choice for choice in choices):
            raise Malformed(f"it must be one of {', '.join(map(str, choices))}")
        return data

    return _Codec(_plain_scalar, checked)


def _scalar(types: tuple[type, ...], holds: Holds) -> _Codec:
    def checked(data: Any, _: Lengths) -> Any:
        if type(data) not in types:
            raise Malformed(f"it must be of the type {' or '.join(of.__name__ for of in types)}")
        if isinstance(data, float) and not abs(data) <= LARGEST_NUMBER:
            check_numbers(np.array(data), holds)
        if (type(data) is int and abs(data) >= 2**53) or (
            type(data) is str and len(data) > _LONGEST_TEXT
        ):
            raise Malformed("it is too large")
        return data

    return _Codec(float if types == (float,) else _plain_scalar, checked)


def _plain_scalar(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
