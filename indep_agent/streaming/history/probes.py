"""Small samples of a topic's offsets, and through them the offsets of a period of event time."""

import math
from collections import defaultdict
from itertools import pairwise

import numpy as np

from indep_agent.records import NO_TIME, MessageDecoder
from indep_agent.streaming.history.reader import Stretches, TopicHistory

_PROBES, _RECORDS_IN_A_PROBE = 16, 200
# So few records are read sooner than they are narrowed down.
_FEW_RECORDS = 50_000
# A probe's times are taken between these quantiles, so that a few wrong clocks do not count.
_TRUSTED = (0.1, 0.9)


def probes_of(stretches: Stretches, count: int, size: int) -> list[Stretches]:
    """Cut each partition's offsets into `count` equal parts, and give the last `size` of each part."""
    return [
        {
            at: span[len(span) * part // count : len(span) * (part + 1) // count][-size:]
            for at, span in stretches.items()
        }
        for part in range(count)
    ]


def stretches_between(history: TopicHistory, decoder: MessageDecoder, start: float, end: float) -> Stretches:
    """Offsets that hold the records of a period of event time, and not many more.

    Kafka's index is of no use, since its timestamps need not be the event times.
    """
    stretches, size, size_before = history.stretches, history.size, math.inf
    while _FEW_RECORDS < size < size_before / 2:
        probes = probes_of(stretches, _PROBES, _RECORDS_IN_A_PROBE)
        messages = [message for batch in history.read(*probes) for message in batch]
        if (batch := decoder.decode(messages)).times is None:
            break
        places = np.array([(each.partition(), each.offset()) for each in messages], np.int64).reshape(-1, 2)
        (partitions, offsets), times = places[batch.positions].T, defaultdict(list)
        for at, span in (each for probe in probes for each in probe.items()):
            is_own = (partitions == at) & (offsets >= span.start) & (offsets < span.stop)
            if len(own := batch.times[is_own & (batch.times != NO_TIME)]):
                earliest, latest = np.quantile(own, _TRUSTED)
                times[at].append((span, earliest, latest))
        stretches = {at: _narrowed(span, times[at], start, end) for at, span in stretches.items()}
        size, size_before = sum(map(len, stretches.values())), size
    return stretches


def _narrowed(span: range, probes: list[tuple[range, float, float]], start: float, end: float) -> range:
    """From the first to the last gap between two probes whose times reach into the period."""
    marks = [(span[:0], -math.inf, -math.inf), *probes, (span[len(span) :], math.inf, math.inf)]
    gaps = [
        range(before.start, after.stop)
        for (before, *early), (after, *late) in pairwise(marks)
        if min(early + late) < end and max(early + late) >= start
    ]
    return range(gaps[0].start, gaps[-1].stop)
