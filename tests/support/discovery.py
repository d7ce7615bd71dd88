"""A survey of columns that a test makes up."""

import numpy as np
import pyarrow as pa

from indep_agent.data.values import to_column
from indep_agent.discovery.sample import PARTITION, STAMP, draw
from indep_agent.discovery.survey import Choices, survey


def survey_of(columns, /, *, in_kafka=False, **choices):
    """`columns` is a mapping or a data frame. In Kafka, its rows come a second apart in one partition."""
    piece = {name: to_column(pa.array(values)) for name, values in columns.items()}
    if in_kafka:
        rows = np.arange(len(next(iter(piece.values()))))
        piece |= {STAMP: 1_700_000_000_000 + 1000 * rows, PARTITION: 0 * rows}
    return survey(draw([piece]), Choices(**choices))
