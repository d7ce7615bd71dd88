"""Seeded orders in many shapes, some of them wrong, and monitors that read each shape."""

import json
import random
from datetime import UTC, datetime

# Two days before the clocks go forward in Paris.
START = 1_711_670_400
MONITORS = {
    "plain": {"columns": ["shop", "body.plan"]},
    "first": {"columns": ["items.0.sku", {"field": "total", "bins": [10]}], "missing": "drop"},
    "lines": {"columns": ["items.sku", {"field": "items.count", "bins": [2]}], "each": "items", "by": "shop"},
    "tags": {
        "columns": ["tags", {"field": "version", "as": "text"}],
        "each": "tags",
        "where": {"version": {"not": "1.10"}},
    },
    "daily": {"columns": ["shop", "items.sku"], "each": "items", "window": "1d", "zone": "Europe/Paris"},
}


def order(chance, second):
    def mostly(usual, *odd):
        return chance.choice(odd if chance.random() < 0.1 else usual)

    moment = datetime.fromtimestamp(second, UTC)
    times = [second, second * 1000, moment.isoformat(), list(moment.timetuple()[:6]), f"{moment:%Y%m%d%H%M}"]
    plan = {"plan": mostly(["pro", "free"], None, 1.0)}
    items = [
        {"sku": mostly(["x", "y", "é"], None, 7, " x"), "count": mostly([1, 2, "3"], "many", None)}
        for _ in range(chance.randrange(4))
    ]
    return {
        "t": mostly(times, None, "soon", "2099-01-01"),
        "shop": mostly(["north", "south"], None, True, 'say "hi",\nthen'),
        "total": mostly([5, 12.5, "20"], "n/a", "free"),
        "version": mostly(["1.10", "1.1", "2"], None),
        "body": mostly([plan, json.dumps(plan)], "{cut", None),
        "items": mostly([items], json.dumps(items), None, {"sku": "lone"}),
        "tags": mostly([["new", "gift"], ["new"], []], "lone", [None, 1]),
    }


def orders(seed, count, days=4):
    """In time order."""
    chance = random.Random(seed)
    return [order(chance, START + 60 * (number * days * 1440 // count)) for number in range(count)]


def as_messages(records, seed, *, lines=True):
    """The records one at a time, in arrays and, if `lines`, as JSON Lines; with some junk in between."""
    chance, texts, messages = random.Random(seed), list(map(json.dumps, records)), []
    while texts:
        size = chance.choice([1, 1, 2, 3])
        some, texts = texts[:size], texts[size:]
        if size == 1:
            messages += some
        else:
            messages.append("\n".join(some) if lines and chance.random() < 0.5 else f"[{','.join(some)}]")
        if chance.random() < 0.05:
            messages.append(chance.choice(['{"shop": "cut', "42", "[]", "[1]", f"[{some[0]}, null]"]))
    return [message.encode() for message in messages]
