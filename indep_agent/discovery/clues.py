"""What a column's name suggests. A name is only ever a clue, weighed beside the values."""

import re

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_TIME = {"time", "date", "stamp", "timestamp", "datetime", "epoch", "ts", "at", "t", "when", "millis"}
_EVENT = {"event", "occurred", "created", "transaction", "timestamp", "ts", "time"}
_OTHER_TIME = {
    "birth",
    "birthday",
    "birthdate",
    "dob",
    "born",
    "expiry",
    "expires",
    "expiration",
    "due",
    "since",
}
_CODE = {
    *("id", "code", "zip", "zipcode", "postcode", "postal", "plz", "sku", "key", "no", "nr", "number", "num"),
    *("store", "shop", "branch", "port", "mcc", "asn", "flight", "account", "type", "status"),
}
_MEASURE = {
    *("amount", "price", "value", "total", "cost", "cents", "balance", "fee", "quantity", "qty", "count"),
    *(
        "distance",
        "delay",
        "duration",
        "time",
        "latency",
        "ms",
        "seconds",
        "size",
        "bytes",
        "length",
        "weight",
    ),
    *("age", "year", "score", "rate"),
}
_CALENDAR = {
    *("year", "quarter", "month", "week", "day", "weekday", "dow", "weekend"),
    *("date", "hour", "minute", "second"),
}
_BATCH = {"batch", "records", "logs", "spans"}
_ID = {"id", "uuid", "guid", "ulid", "key", "nonce"}
_OF_AN_EVENT = {"event", "message", "msg", "record", "idempotency", "dedup"}


def _words(name: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(name)]


def suggests_a_time(name: str) -> bool:
    """Whether numbers under this name may be times."""
    return not _TIME.isdisjoint(_words(name)) or any(
        part in name.lower() for part in ("time", "date", "stamp")
    )


def suggests_a_time_unit(name: str) -> bool:
    """Whether the name is that of the minute or the second on a clock."""
    return _words(name)[-1:] in (["minute"], ["second"])


def suggests_a_calendar(name: str) -> bool:
    """Whether the name is that of a part of a date or a time, such as `month` or `day_of_week`."""
    return not _CALENDAR.isdisjoint(_words(name)[-1:])


def suggests_a_batch(name: str) -> bool:
    """Whether a list under this name may be a batch of events, such as `Records` or `scopeLogs`."""
    return not _BATCH.isdisjoint(_words(name)[-1:])


def event_id_likeness(name: str) -> int:
    """3 for a name such as `event_id`, 2 for a bare `id`, 1 for one such as `order_id`, and otherwise 0."""
    words = _words(name)
    if _ID.isdisjoint(words[-1:]):
        return 0
    return 3 if _OF_AN_EVENT.intersection(words) else 2 if len(words) == 1 else 1


def event_likeness(name: str) -> int:
    """1 for a name such as `event_time`, -1 for one such as `birth_date`, and 0 if it says nothing."""
    words = _words(name)
    return -1 if _OTHER_TIME.intersection(words) else 1 if _EVENT.intersection(words) else 0


def code_likeness(name: str) -> int:
    """1 for a name such as `store_id`, -1 for one such as `store_total`, and 0 if it says nothing."""
    words = _words(name.rpartition(".")[2])
    if words[:1] in (["num"], ["number"], ["n"]) and len(words) > 1:
        return -1
    return next((1 if word in _CODE else -1 for word in reversed(words) if word in _CODE | _MEASURE), 0)
