"""Kafka Connect's and Debezium's logical types: dates sent as day numbers, decimals as bytes, and so on."""

import base64
from collections.abc import Callable, Collection, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any, Self

from indep_agent.data.values import spell
from indep_agent.records.documents.paths import is_within
from indep_agent.records.documents.values import DecimalText

Convert = Callable[[Any], Any]

_EPOCH = datetime(1970, 1, 1)
_MAX_DECIMAL_DIGITS = 1000
_CONNECT, _DEBEZIUM = "org.apache.kafka.connect.data.", "io.debezium."


class Moment(str):
    """A date or a time in ISO 8601. Bins and comparisons read `number`, which is what the record holds."""

    number: int

    @classmethod
    def of(cls, text: str, number: int) -> Self:
        """The moment with this spelling and number."""
        moment = cls(text)
        moment.number = number
        return moment


def as_number(value: Any) -> Any:
    """A Moment as the number that it came as, and any other value as it is."""
    return value.number if type(value) is Moment else value


def to_decimal(unscaled: bytes, scale: int) -> Decimal:
    """The decimal that Java writes as big-endian bytes and a scale. Raises ValueError if it is absurd."""
    if max(len(unscaled), abs(scale)) > _MAX_DECIMAL_DIGITS:
        raise ValueError("a decimal has too many digits")
    return Decimal(f"{int.from_bytes(unscaled, 'big', signed=True)}E{-scale}")


@lru_cache(maxsize=4096)
def _day(days: int) -> Moment:
    return Moment.of((_EPOCH.date() + timedelta(days)).isoformat(), days)


def _timestamp(per_second: int, suffix: str, count: int) -> Moment:
    return Moment.of(f"{spell(_EPOCH + timedelta(microseconds=count * 10**6 // per_second))}{suffix}", count)


def _time_of_day(per_second: int, count: int) -> Moment | int:
    moment = _EPOCH + timedelta(microseconds=count * 10**6 // per_second)
    # MySQL's TIME is also a length of time, of up to 838 hours either way.
    return Moment.of(moment.time().isoformat(), count) if moment.date() == _EPOCH.date() else count


def _decimal(scale: Any, unscaled: str | bytes) -> str:
    data = base64.b64decode(unscaled, validate=True) if isinstance(unscaled, str) else unscaled
    return DecimalText(format(to_decimal(data, int(scale)), "f"))


# Debezium's timestamps are readings of a clock in no particular zone, and Connect's are instants.
_FROM_A_NUMBER: dict[str, Convert] = {
    f"{_CONNECT}Date": _day,
    f"{_CONNECT}Time": partial(_time_of_day, 10**3),
    f"{_CONNECT}Timestamp": partial(_timestamp, 10**3, "Z"),
    f"{_DEBEZIUM}time.Date": _day,
    **{
        f"{_DEBEZIUM}time.{unit}{kind}": convert
        for unit, per_second in (("", 10**3), ("Micro", 10**6), ("Nano", 10**9))
        for kind, convert in (
            ("Time", partial(_time_of_day, per_second)),
            ("Timestamp", partial(_timestamp, per_second, "")),
        )
    },
}


def converter(name: Any, parameters: Any) -> Convert | None:
    """What turns a value of a logical type into a plain one, or None if it needs nothing.

    A value that does not fit its type, such as PostgreSQL's infinite date, is left as it is.
    """
    if not isinstance(name, str):
        return None
    if name in _FROM_A_NUMBER:
        return partial(_if_it_fits, _FROM_A_NUMBER[name], (int,))
    if name == f"{_CONNECT}Decimal" and isinstance(parameters, dict):
        return partial(_if_it_fits, partial(_decimal, parameters.get("scale")), (str, bytes))
    if name == f"{_DEBEZIUM}data.VariableScaleDecimal":
        return partial(_if_it_fits, lambda parts: _decimal(parts["scale"], parts["value"]), (dict,))
    return None


def _if_it_fits(convert: Convert, kinds: tuple[type, ...], value: Any) -> Any:
    try:
        return convert(value) if type(value) in kinds else value
    except (ValueError, OverflowError, KeyError, TypeError):
        return value


def connect_converter(schema: Any, names: Collection[str] | None, path: str = "") -> Convert | None:
    """The converter of a whole value, from the schema in Connect's envelope or from a JSON Schema.

    It works in place, and only on the way to `names`.
    """
    if not isinstance(schema, dict):
        return None
    if path and names is not None:
        if not any(is_within(name, path) or is_within(path, name) for name in names):
            return None
        if "items" in schema or "values" in schema:
            # An index, a map's key or `each` may come next in a name.
            names = None
    name, parameters = schema.get("name", schema.get("title")), schema.get("parameters")
    if found := converter(name, parameters or schema.get("connect.parameters")):
        return found
    if isinstance(choices := schema.get("oneOf"), list):
        # How a JSON Schema says that a field is optional.
        kinds = [each for each in choices if isinstance(each, dict) and each.get("type") != "null"]
        return connect_converter(kinds[0], names, path) if len(kinds) == 1 else None
    if inner := connect_converter(schema.get("items", schema.get("values")), names, path):
        return partial(_in_each, inner, dict if "values" in schema else list)
    members = {
        key: convert
        for key, member in _members(schema).items()
        if (convert := connect_converter(member, names, f"{path}.{key}" if path else key))
    }
    return partial(_in_members, members) if members else None


def _members(schema: dict[str, Any]) -> dict[str, Any]:
    if isinstance(fields := schema.get("fields"), list):
        return {str(field.get("field")): field for field in fields if isinstance(field, dict)}
    return properties if isinstance(properties := schema.get("properties"), dict) else {}


def _in_each(convert: Convert, kind: Any, values: Any) -> Any:
    if type(values) is not kind:
        return values
    return list(map(convert, values)) if kind is list else {key: convert(values[key]) for key in values}


def _in_members(members: Mapping[str, Convert], struct: Any) -> Any:
    if type(struct) is dict:
        for key, convert in members.items():
            if (value := struct.get(key)) is not None:
                struct[key] = convert(value)
    return struct
