"""Messages as bytes: packed by msgpack, and validated by pydantic from their fields' annotations.

To add a message, subclass `Message` and put it in the union that its receiver decodes. To add a field, annotate
it. Sequences are tuples, and arrays are bytes. Either change needs a new `VERSION` in transport/wire.py.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache
from operator import attrgetter
from typing import Annotated, Any, ClassVar, dataclass_transform, get_args

import msgpack
from pydantic import AfterValidator, ConfigDict, Field, GetCoreSchemaHandler, TypeAdapter, ValidationError
from pydantic_core import CoreSchema, core_schema

MOST_ITEMS = 2**20  # in all of a frame's arrays and maps; an item of one byte can take 70 once unpacked
MOST_TEXT = 4000  # A text in a message has at most this many characters.
_SHORT = 512  # bytes; however its arrays nest, so short a body cannot reserve a megabyte

Decode = Callable[[bytes], Any]


def _with_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    return [_with_lists(item) for item in value] if isinstance(value, tuple) else value


Count = Annotated[int, Field(ge=0, lt=2**62)]
Finite = Annotated[float, Field(allow_inf_nan=False, ge=-1.7e308, le=1.7e308)]
Text = Annotated[str, Field(max_length=MOST_TEXT)]
Document = Annotated[dict[str, Any], AfterValidator(_with_lists)]  # JSON values


@dataclass_transform()
class Part:
    """A dataclass that travels as the array of its fields, inside a message."""

    as_tuple: ClassVar["attrgetter[tuple]"]  # takes the part, since it does not bind as a method would

    def __init_subclass__(cls) -> None:
        names = [field.name for field in fields(dataclass(cls))]  # type: ignore[arg-type]
        if hasattr(cls, "tag"):
            cls.tag = cls.__name__
            names = ["tag", *names]
        if len(names) > 1:
            cls.as_tuple = attrgetter(*names)
        else:
            cls.as_tuple = staticmethod(lambda part: tuple(getattr(part, name) for name in names))  # type: ignore[assignment]

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        schema = handler.generate_schema(_field_types(cls))
        return core_schema.no_info_after_validator_function(lambda values: cls(*values), schema)

    def packable(self) -> tuple | bytes:
        return self.as_tuple(self)


class RepeatedPart(Part):
    """A part that is sent again and again, and so must never be changed.

    It travels as a msgpack body of its own, so that the sender packs it once and the receiver validates it once.
    """

    _body = b""

    @classmethod
    def __get_pydantic_core_schema__(cls, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_after_validator_function(
            _Remembered(cls).__getitem__, core_schema.bytes_schema(strict=True)
        )

    def packable(self) -> bytes:
        if not self._body:
            self._body = msgpack.packb(super().packable(), default=_packable, buf_size=_SHORT)
        return self._body


class Message(Part):
    """A dataclass that travels as an array of its class's name and its fields."""

    tag: ClassVar[str] = ""


class _Remembered(dict[bytes, Part]):
    """The parts of one class that were validated lately, by their bodies."""

    MOST_BYTES = 2**18

    def __init__(self, kind: Any) -> None:
        self._kind = kind
        self._bytes = 0

    def __missing__(self, body: bytes) -> Part:
        part = self._kind(*_validator(self._kind)(_unpack(body)))
        self._bytes += len(body)
        if self._bytes > self.MOST_BYTES:
            self.clear()
            self._bytes = len(body)
        self[body] = part
        return part


def _packable(part: Part) -> tuple | bytes:
    if not isinstance(part, Part):
        raise TypeError(f"a message cannot hold a {type(part).__name__}")
    return part.packable()


class _Packers(threading.local):
    """A packer is slow to make, and cannot serve two threads."""

    def __init__(self) -> None:
        self.pack: Callable[[tuple], bytes] = msgpack.Packer(default=_packable).pack


_packers = _Packers()


def encode(message: Message) -> bytes:
    return _packers.pack(message.as_tuple(message))


def decoder(messages: Any) -> Decode:
    """Reads a body as one of a union of messages, and raises ValueError for anything else."""
    kinds = {kind.tag: (kind, _validator(kind)) for kind in get_args(messages) or [messages]}

    def decode(body: bytes) -> Message:
        values = _unpack(body)
        try:
            kind, validate = kinds[values[0] if type(values) is tuple else None]
        except (LookupError, TypeError):
            raise ValueError("it is none of the messages that are expected here") from None
        try:
            return kind(*validate(values[1:]))
        except ValidationError as error:
            raise ValueError(_first_objection(kind, error)) from None

    return decode


def _field_types(kind: Any) -> Any:
    return tuple[tuple(field.type for field in fields(kind))]  # type: ignore[misc]


@cache
def _validator(kind: type[Part]) -> Callable[[Any], tuple]:
    return TypeAdapter(_field_types(kind), config=ConfigDict(strict=True)).validator.validate_python


def _first_objection(kind: Any, error: ValidationError) -> str:
    first = error.errors(include_url=False, include_input=False)[0]
    place = [fields(kind)[int(index)].name for index in first["loc"][:1]]
    return f"{'.'.join([kind.tag, *place])}: {first['msg']}"


def _unpack(body: bytes) -> Any:
    try:
        if len(body) <= _SHORT:
            return msgpack.unpackb(body, use_list=False, strict_map_key=False)
        return _unpack_long(body)
    except (msgpack.UnpackException, ValueError, TypeError) as error:
        raise ValueError(f"it is not msgpack: {error or type(error).__name__}") from None


def _unpack_long(body: bytes) -> Any:
    # msgpack reserves an array's room as soon as it reads the length. Skipping reserves none, and shows
    # whether the promised items are there.
    scan = msgpack.Unpacker(max_buffer_size=len(body))
    scan.feed(body)
    scan.skip()
    items = 0

    def count(container: Any) -> Any:
        nonlocal items
        items += len(container) + 1
        if items > MOST_ITEMS:
            raise ValueError(f"it holds over {MOST_ITEMS:,} items")
        return container

    limits = {
        "max_array_len": MOST_ITEMS,
        "max_map_len": MOST_ITEMS,
        "list_hook": count,
        "object_hook": count,
    }
    return msgpack.unpackb(body, use_list=False, strict_map_key=False, **limits)
