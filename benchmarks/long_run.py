"""Pages and caught faults over 13 generated months: python -m benchmarks.long_run [--months N] [--seed N]"""

import argparse
import sys
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.report import publish, table
from indep_agent.scanning.run import scan
from indep_agent.scanning.tables import MemoryTable
from indep_agent.topology import parse_topology

ZONE, MONTHS = "Europe/Berlin", 13
START, HOUR, DAY = pd.Timestamp("2024-01-08", tz=ZONE), pd.Timedelta(hours=1), pd.Timedelta(days=1)
MONITORS = {
    "columns": {"columns": ["country", "method"], "window": "1h"},
    "fields": {"fields": "all", "window": "2h"},
}
COUNTRIES, METHODS = ("DE", "FR", "US", "BR", "NL"), ("card", "bank", "wallet", "pix")
CARD, BANK, WALLET, PIX = range(4)
# For each country, the shares of the methods.
HABITS = np.array([[45, 45, 10, 0], [78, 10, 12, 0], [40, 6, 54, 0], [20, 0, 0, 80], [25, 65, 10, 0]]) / 100
# By country: the day of its launch, the days that it takes, and its weight beside the first three together.
LAUNCHES = {"BR": (120, 0.01, 0.18), "NL": (250, 30, 0.12)}
FAULTS, FAULT_DAYS, FAULT_LENGTH = ("swap", "null", "default", "shuffle"), (6, 15, 24), 8 * HOUR
MOST_PAGES, LEAST_CAUGHT = 1.0, 0.9


class Fault(NamedTuple):
    kind: str
    start: pd.Timestamp


def draw(random, shares):
    """For each row of shares, the number of one column."""
    sums = shares.cumsum(axis=1, dtype=np.float32)
    return (sums < random.random((len(sums), 1), np.float32) * sums[:, -1:]).sum(axis=1).astype(np.int8)


def payments(random, end):
    """The healthy records, in time order. Every rhythm follows the local clock."""
    hours = pd.date_range(START, end, freq="h", inclusive="left")
    day, clock = np.asarray((hours - START) / DAY), np.asarray(hours.hour)
    is_weekday = np.asarray(hours.day_of_week < 5)
    shoppers = 330 * 2 ** (day / 365) * (1.1 - np.cos((clock - 3) / 24 * 2 * np.pi) / 2)
    shoppers *= np.where(is_weekday, 1, 0.8) * random.lognormal(0, 0.05, len(hours))
    # Beside shoppers there are firms in office hours, renewals every night, and billing on the 1st.
    others = (is_weekday & (clock >= 9) & (clock < 17), clock == 4, np.asarray(hours.day == 1))
    rates = shoppers[:, None] * np.column_stack([np.ones(len(hours)), *others]) * [1, 0.3, 0.8, 0.5]
    counts = random.poisson(rates)
    hour, source = (np.repeat(each.ravel(), counts.ravel()) for each in np.indices(counts.shape))

    launched = [share * np.clip((day - first) / days, 0, 1) for first, days, share in LAUNCHES.values()]
    # The US shops later in the day.
    american = 0.3 + 0.1 * np.cos((clock - 22) / 24 * 2 * np.pi)
    mix = np.column_stack([np.full(len(hours), 0.4), np.full(len(hours), 0.3), american, *launched])
    country = draw(random, mix[hour])
    habits = np.tile(HABITS, (len(hours), 1, 1)) * random.lognormal(0, 0.04, (len(hours), *HABITS.shape))
    habits[:, 0, WALLET] *= 4 ** (day / 365)
    method = draw(random, habits[hour, country])
    method[np.isin(source, (1, 3)) & (random.random(len(hour)) < 0.8)] = BANK
    method[source == 2] = CARD
    tier = draw(random, np.array([[7, 2, 1], [1, 3, 6], [0, 6, 4], [0, 5, 5]])[source])
    rows = pd.DataFrame(
        {
            "t": hours[hour] + pd.to_timedelta(random.integers(3_600, size=len(hour)), unit="s"),
            "country": pd.Categorical.from_codes(country, COUNTRIES),
            "method": pd.Categorical.from_codes(method, METHODS),
            "tier": pd.Categorical.from_codes(tier, ("free", "plus", "pro")),
            "amount": (1.02 ** (day[hour] / 30) * random.lognormal(3 + 0.5 * tier, 0.7)).round(2),
        }
    )
    return rows.sort_values("t", kind="stable", ignore_index=True)


def plant_faults(random, rows, end):
    """Break `method` three times a month, from the second month on, at any time of day."""
    months = pd.date_range(START, end, freq="MS", inclusive="left")
    days = [month + (day - 1) * DAY for month in months for day in FAULT_DAYS]
    faults = [
        Fault(FAULTS[at % 4], day + random.integers(24 * 60) * HOUR / 60) for at, day in enumerate(days)
    ]
    method, country = rows.method.cat.codes.to_numpy().copy(), rows.country.cat.codes.to_numpy()
    for kind, start in faults:
        within = slice(*rows.t.searchsorted([start, start + FAULT_LENGTH]))
        own = method[within]
        method[within] = {
            "swap": np.select([own == CARD, own == WALLET], [WALLET, CARD], own),
            "null": np.where(country[within] == COUNTRIES.index("FR"), -1, own),
            "default": np.where(country[within] == COUNTRIES.index("US"), CARD, own),
            "shuffle": random.permutation(own),
        }[kind]
    rows["method"] = pd.Categorical.from_codes(method, METHODS)
    return faults


def month_of(time):
    return f"{pd.Timestamp(time).tz_convert(ZONE):%Y-%m}"


def outcomes(rows, faults, monitor):
    """By month: pages without a fault, hours firing without one, and faults caught."""
    keys = {"name": "shop", "topics": ["shop"], "time": {"field": "t", "zone": ZONE}}
    pages, hours, caught = Counter(), Counter(), set()

    def faults_in(record):
        start, end = pd.Timestamp(record.window_start), pd.Timestamp(record.window_end)
        return [fault for fault in faults if fault.start < end and start < fault.start + FAULT_LENGTH]

    def note(record):
        if record.alerts and not faults_in(record):
            length = pd.Timestamp(record.window_end) - pd.Timestamp(record.window_start)
            hours[month_of(record.window_start)] += length // HOUR

    plan = parse_topology({**keys, "monitors": {"m": monitor}})
    result = scan(MemoryTable(pa.Table.from_pandas(rows), "payments"), plan, on_estimate=note)
    firing = set()
    for event in result.incidents:
        if event.status == "firing" and event.id not in firing:
            # An incident that comes back keeps the window in which it first began.
            alert = next(each for each in result.alerts if each.id == event.alerts[-1])
            caught.update(during := faults_in(alert))
            pages[month_of(alert.window_start)] += not during
            if not during:
                print(alert.window_start, alert.message[:150], file=sys.stderr)
        (firing.add if event.status == "firing" else firing.discard)(event.id)
    return pages, hours, Counter(month_of(fault.start) for fault in caught)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=MONTHS, help="with another value, nothing is written")
    parser.add_argument("--seed", type=int, default=0, help="with another value, nothing is written")
    options = parser.parse_args()
    random, end = (
        np.random.default_rng(options.seed),
        START.replace(day=1) + pd.DateOffset(months=options.months),
    )
    rows = payments(random, end)
    faults = plant_faults(random, rows, end)
    planted = Counter(month_of(fault.start) for fault in faults)
    results = {name: outcomes(rows, faults, monitor) for name, monitor in MONITORS.items()}

    news = {month_of(START + first * DAY): f"{name} is launched" for name, (first, _, _) in LAUNCHES.items()}
    news |= {"2024-01": "Learning", "2024-03": "Clocks go forward", "2024-10": "Clocks go back"}
    months = [month_of(START), *planted]

    def figures(months):
        for pages, hours, caught in results.values():
            totals = [sum(each[month] for month in months) for each in (pages, hours, caught, planted)]
            yield from (totals[0], totals[1], f"{totals[2]} of {totals[3]}" if totals[3] else "-")

    headings = [f"`{name}`: {what}" for name in MONITORS for what in ("pages", "hours firing", "caught")]
    lines = [[month, news.get(month, ""), *figures([month])] for month in months]
    settled = months[3:]
    body = f"""
{len(rows):,} generated payments run through `scan` with default settings. The `columns` monitor has country
and method in windows of {MONITORS["columns"]["window"]}, and the `fields` monitor has all four fields in
windows of {MONITORS["fields"]["window"]}. The figures do not depend on the hardware.

{table(["Month", "", *headings], [*lines, ["From the fourth month", "", *figures(settled)]])}

A *page* is an incident that begins, or comes back, in a window without a fault. *Hours firing* are those of
such windows with an alert. A fault is *caught* if an incident begins while it lasts. Nobody accepts a change.

| In the data | How |
| --- | --- |
| Daily | Traffic and the US share follow the hour. Renewals by card come at 04:00. |
| Weekly | Firms pay by bank in office hours on weekdays, and weekends are quieter. |
| Monthly | Billing adds half as many records on the 1st, mostly by bank. |
| Growth | Traffic doubles in a year, and the odds of a wallet in Germany grow fourfold. |
| Inflation | Amounts rise by 2% a month. |
| Launches | Brazil comes at once, with a method of its own. The Netherlands come over 30 days. |
| Clock changes | All rhythms follow the clock in Berlin. |
| Faults | Three a month in `method`, for 8 hours: a swap, null or a default in one country, or a shuffle. |
"""
    publish("long_run", "Alerts over 13 months", body, keep=(options.months, options.seed) == (MONTHS, 0))
    for pages, _, caught in results.values():
        is_loud = sum(pages[month] for month in settled) > MOST_PAGES * len(settled)
        if is_loud or caught.total() < LEAST_CAUGHT * len(faults):
            sys.exit("The alerts miss their targets.")


if __name__ == "__main__":
    main()
