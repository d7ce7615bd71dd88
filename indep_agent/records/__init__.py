"""Decoding: Kafka messages and files into rows for monitors. It knows nothing of sketches.

There is one way in, for the worker, `scan` and `discover` alike. A `FieldRequest` says what to read.

| Stage | Is | Made by |
|---|---|---|
| Raw batch | `RawBatch`: the records' bytes, as a buffer with offsets | `messages` or `files` |
| Documents | `Documents`: a decoded value for each record | a `Decoder` in `formats` or `registry` |
| Rows | `RowDocuments`: the same, out of their envelope | `envelopes`, or `changes` for Debezium's |
| Fields | `FieldArrays`: an array for each name | `fields`, which follows names with `documents` |
| Batch | `Batch`: columns, filters, times and faults | `assembly`, which reads values with `field_reader` |

A file that has columns of its own, such as CSV or Parquet, joins at the documents.

| To add | Change |
|---|---|
| A shape of value, such as JSON in base64 or a list of keys and values | `documents/shapes` |
| A format, or a quicker parser for one | a new `Decoder`, which `MessageReader` chooses |
| An envelope around the row | a class in `envelopes`, which `FieldExtractor` chooses |
| A kind of file | `files` |

`numbers`, `times` and `dates` read values as those. `rejections` lists what can go wrong on the way,
`neighbours` guesses the time of a record that has none, `cautions` holds the warnings about a stream, and
`whole` is a record as people are shown it.
"""

from indep_agent.records.batch import Batch, LeftOut
from indep_agent.records.fields import FieldArrays
from indep_agent.records.messages import Message, MessageDecoder, MessageReader
from indep_agent.records.rejections import REASONS, RegistryUnavailable, Rejection
from indep_agent.records.request import FieldRequest
from indep_agent.records.times import NO_TIME

__all__ = [
    "NO_TIME",
    "REASONS",
    "Batch",
    "FieldArrays",
    "FieldRequest",
    "LeftOut",
    "Message",
    "MessageDecoder",
    "MessageReader",
    "RegistryUnavailable",
    "Rejection",
]
