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
