"""A generated stream of card payments, with two faults that come and go.

- A bad release: one version of the app sends no `category`.
- A bad routing rule, here called the incident: cards from the US and from Germany go to each other's
  acquirer, and declines gather on wallet payments. Every field alone keeps its distribution.

`python -m indep_agent.demo.payments --broker HOST:PORT` sends the stream to any broker, and `--write FILE`
saves an hour of it, with the routing fault only.
"""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np

from indep_agent.data.columns import Ints
from indep_agent.errors import IndepError, InputError
from indep_agent.units import SECOND, parse_instant

TOPIC = "payments"
RATE = 2_500
CYCLE = 60
_WINDOW = 2
_TICK = 200

_SAMPLE_START = parse_instant("2024-03-01T12:00:00Z")
_SAMPLE_WINDOW = 300 * SECOND
_SAMPLE_WINDOWS = 12
_SAMPLE_INCIDENT = (6, 7)
_RECORDS_IN_A_SAMPLE_WINDOW = 2_000

_COUNTRIES = {"US": 0.25, "DE": 0.25, "GB": 0.2, "FR": 0.15, "BR": 0.1, "JP": 0.05}
_ACQUIRERS = ["atlantic", "rhine", "thames", "pacific"]
_HOME_ACQUIRER = np.array([0, 1, 2, 1, 0, 3])
_MISROUTED_ACQUIRER = np.array([1, 0, 2, 1, 0, 3])
_CURRENCIES = ["USD", "EUR", "GBP", "EUR", "BRL", "JPY"]
_METHODS = {"credit": 0.45, "debit": 0.3, "wallet": 0.25}
_DECLINE_RATE = np.array([0.16, 0.16, 0.16])
_INCIDENT_DECLINE_RATE = np.array([0.02, 0.02, 0.58])
_CATEGORIES = {"groceries": 0.35, "restaurants": 0.25, "fuel": 0.15, "electronics": 0.15, "travel": 0.1}
_TYPICAL_AMOUNT = np.array([30, 22, 55, 140, 260])
_DEVICES = {"ios": 0.35, "android": 0.35, "web": 0.3}
_APP_VERSIONS = {"7.2.1": 0.25, "7.3.0": 0.55, "7.4.0": 0.2}
_BAD_VERSION = "7.4.0"
_CUSTOMERS = 50_000


def topology_path() -> Path:
    """The file of the topology that watches this stream."""
    packaged = Path(__file__).with_name("payments.yaml")
    # The wheel carries a copy; an editable install has only the checkout's.
    return packaged if packaged.exists() else Path(__file__).parents[2] / "topologies" / "payments.yaml"


def fault_spans(cycle: int) -> tuple[range, range]:
    """The seconds of each cycle that the bad release lasts, and those of the routing fault.

    Each is whole windows, and comes after at least two healthy ones.
    """
    start, length, gap = (max(cycle // part // _WINDOW, 2) * _WINDOW for part in (3, 5, 6))
    second = start + length + gap
    return range(start, start + length), range(second, second + length)


def generate(
    random: np.random.Generator, times: Ints, *, incident: bool, bad_release: bool = False
) -> list[bytes]:
    """One payment for each time, as JSON."""
    size = len(times)

    def draw(shares: dict[str, float]) -> Ints:
        return random.choice(len(shares), size, p=list(shares.values()))

    def named(names: dict[str, float] | list[str], codes: Ints) -> list[str]:
        return np.array(list(names))[codes].tolist()

    country, method, category = draw(_COUNTRIES), draw(_METHODS), draw(_CATEGORIES)
    routed = (_MISROUTED_ACQUIRER if incident else _HOME_ACQUIRER)[country]
    acquirer = np.where(random.random(size) < 0.8, routed, random.integers(len(_ACQUIRERS), size=size))
    declined = random.random(size) < (_INCIDENT_DECLINE_RATE if incident else _DECLINE_RATE)[method]
    fields = {
        "time": times.tolist(),
        "customer": [f"c{number}" for number in random.integers(_CUSTOMERS, size=size).tolist()],
        "country": named(_COUNTRIES, country),
        "currency": named(_CURRENCIES, country),
        "acquirer": named(_ACQUIRERS, acquirer),
        "method": named(_METHODS, method),
        "status": named(["approved", "declined"], declined.astype(np.int64)),
        "category": named(_CATEGORIES, category),
        "amount": (_TYPICAL_AMOUNT[category] * random.lognormal(0, 0.7, size)).round(2).tolist(),
        "device": named(_DEVICES, draw(_DEVICES)),
        "app_version": random.spawn(1)[0]
        .choice(list(_APP_VERSIONS), size, p=list(_APP_VERSIONS.values()))
        .tolist(),
    }
    if bad_release:
        sent = zip(fields["app_version"], fields["category"], strict=True)
        fields["category"] = [None if version == _BAD_VERSION else name for version, name in sent]
    return [
        msgspec.json.encode(dict(zip(fields, row, strict=True))) for row in zip(*fields.values(), strict=True)
    ]


def live(seconds: int | None, cycle: int = CYCLE) -> Iterator[list[bytes]]:
    """The stream in real time: batches from the next window's start, for `seconds` or without end."""
    random = np.random.default_rng(0)
    start = (int(time.time()) // _WINDOW + 1) * _WINDOW * SECOND
    elapsed = 0
    while seconds is None or elapsed < seconds * SECOND:
        time.sleep(max((start + elapsed + _TICK) / SECOND - time.time(), 0))
        times = start + elapsed + np.sort(random.integers(_TICK, size=RATE * _TICK // SECOND))
        bad_release, incident = (elapsed // SECOND % cycle in span for span in fault_spans(cycle))
        yield generate(random, times, incident=incident, bad_release=bad_release)
        elapsed += _TICK


def write_sample(path: Path) -> None:
    """Write an hour of payments as JSON Lines, with the incident from 12:30 to 12:40."""
    random = np.random.default_rng(0)
    try:
        with path.open("xb") as file:
            for number in range(_SAMPLE_WINDOWS):
                offsets = np.sort(random.integers(_SAMPLE_WINDOW, size=_RECORDS_IN_A_SAMPLE_WINDOW))
                times = _SAMPLE_START + number * _SAMPLE_WINDOW + offsets
                records = generate(random, times, incident=number in _SAMPLE_INCIDENT)
                file.writelines(record + b"\n" for record in records)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def main() -> None:
    """Send the stream to a broker, or write a sample of it."""
    from indep_agent.settings import load_settings
    from indep_agent.streaming.tools.produce import Feeder

    parser = argparse.ArgumentParser(description=f"Send generated payments to the topic {TOPIC!r}.")
    parser.add_argument("--broker", metavar="HOST:PORT")
    parser.add_argument("--seconds", metavar="N", type=int, help="stop after this long")
    parser.add_argument("--write", metavar="FILE", type=Path, help="save an hour to a new file instead")
    arguments = parser.parse_args()
    try:
        if arguments.write:
            write_sample(arguments.write)
            return
        feeder = Feeder(load_settings(broker=arguments.broker), TOPIC)
        for batch in live(arguments.seconds, min(arguments.seconds or CYCLE, CYCLE)):
            feeder.send(batch)
    except IndepError as error:
        parser.exit(2, f"error: {error}\n")
    except KeyboardInterrupt:
        pass


if __name__ == "__main__":
    main()
