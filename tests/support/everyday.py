"""Generated payments with a daily rhythm, and the everyday faults that can be put into them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-03-04")
HOUR = pd.Timedelta("1h")


def payments(days=12, per_hour=800, seed=0):
    """Rows in time order, from START, with the time in `t`. An hour holds 0.6 to 1.6 times `per_hour`."""
    random, hours = np.random.default_rng(seed), np.arange(days * 24)
    rhythm = 1.1 - np.cos((hours - 2) / 24 * 2 * np.pi) / 2
    sizes = random.poisson(per_hour * rhythm * random.lognormal(0, 0.04, len(hours)))
    seconds = np.sort(np.repeat(hours * 3600, sizes) + random.integers(0, 3600, sizes.sum()))

    def pick(values, shares):
        return random.choice(values.split(), len(seconds), p=shares)

    rows = pd.DataFrame({"t": START + pd.to_timedelta(seconds, unit="s")})
    rows["country"] = pick("US DE GB FR", [0.4, 0.25, 0.2, 0.15])
    rows["event_id"] = [f"{number:016x}" for number in random.integers(2**62, size=len(rows))]
    rows["currency"] = rows.country.map({"US": "USD", "DE": "EUR", "FR": "EUR", "GB": "GBP"})
    local = rows.currency.map({"USD": "atlas", "EUR": "rhine", "GBP": "tower"})
    rows["acquirer"] = np.where(random.random(len(rows)) < 0.8, local, "global")
    rows["method"] = pick("card wallet bank", [0.6, 0.3, 0.1])
    rows["source"] = pick("web mobile partner", [0.5, 0.35, 0.15])
    rows["app_version"] = pick("7.2 7.3 7.4.0", [0.3, 0.6, 0.1])
    rows["tier"] = pick("free plus pro", [0.7, 0.2, 0.1])
    rows["amount"] = random.lognormal(3 + (rows.tier == "pro"), 0.7).round(2)
    return rows


class Fault(NamedTuple):
    """A change to some rows, and what its one incident must say."""

    change: Callable
    # The column to put first, or None if the fault concerns no one column.
    column: str | None
    words: tuple[str, ...] = ()
    # It ends by itself after this long. The others last as long as they are told to.
    longest: pd.Timedelta | None = None

    def is_told_by(self, incident):
        """Whether an incident record, as a mapping, says what it must."""
        is_first = self.column is None or list(incident["columns"][:1]) == [self.column]
        return is_first and all(word in incident["message"] for word in self.words)


def where(column, value, change):
    return lambda rows: pd.concat([rows[rows[column] != value], change(rows[rows[column] == value])])


def shuffled(values):
    return values.sample(frac=1, random_state=0).to_numpy()


FAULTS = {
    "null_for_one_version": Fault(
        where("app_version", "7.4.0", lambda rows: rows.assign(acquirer=None)), "acquirer", ("7.4.0",)
    ),
    "cents_in_one_country": Fault(
        where("country", "GB", lambda rows: rows.assign(amount=rows.amount * 100)), "amount", ("GB",)
    ),
    "null_everywhere": Fault(lambda rows: rows.assign(tier=None), "tier", ("missing",)),
    "renamed_field": Fault(
        lambda rows: rows.rename(columns={"method": "payment_kind"}), "method", ("payment_kind",)
    ),
    "new_value": Fault(where("method", "bank", lambda rows: rows.assign(method="sepa")), "method", ("sepa",)),
    "number_as_text": Fault(lambda rows: rows.assign(amount=rows.amount.astype(str) + " EUR"), "amount"),
    "bad_join": Fault(lambda rows: rows.assign(acquirer=shuffled(rows.acquirer)), "acquirer"),
    "source_stops": Fault(where("source", "partner", lambda rows: rows[:0]), "source", ("partner",)),
    "volume_halves": Fault(lambda rows: rows[::2], None),
    "two_hours_of_nothing": Fault(lambda rows: rows[:0], None, longest=2 * HOUR),
    "sent_twice": Fault(
        where("source", "partner", lambda rows: pd.concat([rows, rows])), None, ("event_id",)
    ),
}


def json_lines(rows, faults=()):
    """A JSON object for each row, as bytes in time order.

    Each of `faults` is (name, start, end), in time order and apart. An end of None is the end of the rows.
    """
    parts, done = [], START
    for name, start, end in faults:
        fault = FAULTS[name]
        end = min(end or pd.Timestamp.max, start + fault.longest if fault.longest else pd.Timestamp.max)
        parts += [_between(rows, done, start), fault.change(_between(rows, start, end))]
        done = end
    parts.append(rows[rows.t >= done])
    # Part by part, since a renamed field must be absent, and not null, outside its own part.
    ordered = (part.sort_values("t", kind="stable") for part in parts if len(part))
    texts = (part.to_json(orient="records", lines=True, date_format="iso") for part in ordered)
    return [line for text in texts for line in text.encode().splitlines()]


def _between(rows, start, end):
    return rows[(rows.t >= start) & (rows.t < end)]
