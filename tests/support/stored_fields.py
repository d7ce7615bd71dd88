"""Finds the fields of stored structs that no fixture holds, and that could therefore break unnoticed."""

from unittest.mock import patch

import msgspec
from msgspec import inspect


def fields_not_held(open_fixtures):
    """The fields, as `module.Struct.field`, that are empty or at their default in every fixture.

    `open_fixtures` opens them as the product does. Every struct that it asks msgspec to decode is checked,
    with all the structs within it.
    """
    declared, held, decode = set(), set(), msgspec.msgpack.decode

    def recording(data, **options):
        value = decode(data, **options)
        if "type" in options:
            declared.update(_declared(inspect.type_info(options["type"])))
            held.update(_held(value))
        return value

    with patch("msgspec.msgpack.decode", recording):
        open_fixtures()
    assert declared, "no struct was decoded"
    return sorted(f"{struct.__module__}.{struct.__name__}.{name}" for struct, name in declared - held)


def _declared(info):
    if isinstance(info, inspect.DataclassType):
        yield info.cls, "(a live class, which needs a stored struct)"
    for field in getattr(info, "fields", ()):
        if isinstance(info, inspect.StructType):
            yield info.cls, field.name
        yield from _declared(field.type)
    inner = [getattr(info, name) for name in ("item_type", "value_type") if hasattr(info, name)]
    for each in (*inner, *getattr(info, "types", ()), *getattr(info, "item_types", ())):
        yield from _declared(each)


def _held(value):
    if isinstance(value, msgspec.Struct):
        for field in msgspec.structs.fields(value):
            own = getattr(value, field.name)
            default = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
            if not _is_empty(own) and (default is msgspec.NODEFAULT or default is None or own != default):
                yield type(value), field.name
            yield from _held(own)
    elif isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _held(each)


def _is_empty(value):
    return value is None or (isinstance(value, str | bytes | dict | list | tuple) and not value)
