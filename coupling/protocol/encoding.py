"""Messages as bytes: msgpack's maps, lists, numbers and texts, and nothing that could run.

A message is a map of its fields. The reader knows which type to expect, and builds only that. It
refuses any field that is missing, is unknown, or breaks what `fields.py` says of it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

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
from coupling.protocol.fields import numbers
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
    return msgpack.packb({"version": VERSION, "content": _plain(envelope, type(envelope))})


def decode(content: bytes, kind: type[Envelope]) -> Envelope:
    data = _unpacked(content)
    version = data.get("version") if isinstance(data, dict) else None
    if type(version) is int and version != VERSION:
        raise Malformed(
            f"it is of version {version} of the messages, and this side reads version {VERSION}. "
            "Install the same release of pandapower-coupling on both"
        )
    version, message = entries(data, "version", "content")
    _checked(version, int, {})
    return _checked(message, kind, {})


def encode_request(request: Request[Any]) -> bytes:
    kind = type(request)
    return _packed({"kind": kind.__name__, "content": _plain(request, kind)})


def decode_request(content: bytes) -> Request[Any]:
    name, data = entries(_unpacked(content), "kind", "content")
    if not isinstance(name, str) or name not in _REQUESTS:
        raise Malformed("it is no known request")
    return _checked(data, _REQUESTS[name], {})


def encode_reply(request: Request[Any], reply: Any) -> bytes:
    return _packed({"failure": None, "content": _plain(reply, _reply_type(type(request)))})


def encode_failure(failure: Failure) -> bytes:
    return _packed({"failure": failure, "content": None})


def decode_reply(content: bytes, request: Request[Any]) -> Any:
    """The reply must fit its request, in its type and its lengths. A failure gives a `Failed`."""
    failure, data = entries(_unpacked(content), "failure", "content")
    if failure is not None:
        return Failed(_checked(failure, Failure, {}))
    return _checked(data, _reply_type(type(request)), _lengths_in(request))


def _lengths_in(message: Any) -> Lengths:
    lengths: Lengths = {}
    message_type: type = type(message)
    for name, kind in _field_types(message_type).items():
        if is_dataclass(value := getattr(message, name)):
            lengths |= _lengths_in(value)
        elif isinstance(value, np.ndarray) and get_origin(kind) is Annotated:
            lengths |= zip(get_args(kind)[1].dims, value.shape, strict=True)
    return lengths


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


def _item_types(kind: Any, count: int) -> tuple[Any, ...]:
    """Of a tuple."""
    items = get_args(kind)
    return items[:1] * count if items[-1] is ... else items


def _plain(value: Any, kind: Any) -> Any:
    """A value of this type as data for msgpack."""
    origin, arguments = get_origin(kind), get_args(kind)
    if value is None:
        return None
    if origin in (Union, UnionType) and NoneType in arguments:
        return _plain(value, arguments[0])
    if origin is Annotated and arguments[0] is not float:
        return plain_matrix(value) if sparse.issparse(value) else plain_array(value, arguments[1])
    if isinstance(kind, type) and is_dataclass(kind):
        return {name: _plain(getattr(value, name), of) for name, of in _field_types(kind).items()}
    if origin is tuple:
        return list(map(_plain, value, _item_types(kind, len(value))))
    if origin in (dict, Mapping):  # as pairs, since an area's label may be a number
        return [_plain(pair, tuple[arguments]) for pair in value.items()]  # type: ignore[valid-type]
    if kind is float or origin is Annotated:
        return float(value)
    return value.item() if isinstance(value, np.generic) else value


def _checked(data: Any, kind: Any, lengths: Lengths) -> Any:
    """The value that the data stands for, if it is of this type."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType) and NoneType in arguments:
        return None if data is None else _checked(data, arguments[0], lengths)
    if origin is Annotated and arguments[0] is not float:
        read = checked_matrix if arguments[0] is sparse.csr_array else checked_array
        return read(data, arguments[1], lengths)
    if isinstance(kind, type) and is_dataclass(kind):
        return _checked_message(data, kind, lengths)
    if origin is tuple:
        if not isinstance(data, list) or len(types := _item_types(kind, len(data))) != len(data):
            raise Malformed("it must be a list, of the right length")
        return tuple(_checked(item, of, lengths) for item, of in zip(data, types, strict=True))
    if origin in (dict, Mapping):
        return dict(_checked(data, tuple[tuple[arguments], ...], lengths))  # type: ignore[valid-type]
    return _checked_scalar(data, kind)


def _checked_message(data: Any, kind: type, lengths: Lengths) -> Any:
    types, values = _field_types(kind), {}
    for name, of_field in zip(types, entries(data, *types), strict=True):
        try:
            values[name] = _checked(of_field, types[name], lengths)
        except Malformed as fault:
            raise Malformed(f"in {kind.__name__}.{name}, {fault}") from None
    try:
        return kind(**values)
    except ValueError as fault:  # from a check of its own
        raise Malformed(f"in {kind.__name__}, {fault}") from None


def _checked_scalar(data: Any, kind: Any) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is Literal:
        if not any(type(data) is type(choice) and data == choice for choice in arguments):
            raise Malformed(f"it must be one of {', '.join(map(str, arguments))}")
        return data
    # Only an area's label is declared as Any.
    types = (
        (str, int)
        if kind is Any
        else arguments[:1]
        if origin is Annotated
        else arguments or (kind,)
    )
    if type(data) not in types:
        raise Malformed(f"it must be of the type {' or '.join(of.__name__ for of in types)}")
    if isinstance(data, float) and not abs(data) <= LARGEST_NUMBER:
        check_numbers(np.array(data), arguments[1] if origin is Annotated else numbers())
    if (type(data) is int and abs(data) >= 2**53) or (
        type(data) is str and len(data) > _LONGEST_TEXT
    ):
        raise Malformed("it is too large")
    return data
