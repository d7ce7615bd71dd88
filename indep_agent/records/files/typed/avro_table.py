"""An Avro container file, whose records are read as those of an Avro topic are."""

import bz2
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import fastavro
import numpy as np
import pyarrow as pa

from indep_agent.data.values import spell
from indep_agent.errors import InputError
from indep_agent.records.documents.decoding import Documents
from indep_agent.records.documents.values import PythonValues
from indep_agent.records.fields import FieldExtractor
from indep_agent.records.files.documents import SAMPLE_RECORDS, DocumentTable
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest
from indep_agent.records.registry.avro import AvroSchema
from indep_agent.records.rejections import Unusable
from indep_agent.units import MIB

_PIECE_RECORDS = 16_384
_PIECE_BYTES = 2 * MIB


def _from_snappy(data: bytes) -> bytes:
    # The data starts with its length as a varint, and a checksum follows it.
    digits = next(at for at, byte in enumerate(data) if byte < 0x80) + 1
    size = sum((byte & 0x7F) << 7 * at for at, byte in enumerate(data[:digits]))
    plain: bytes = pa.decompress(data[:-4], size, "snappy", asbytes=True)
    if zlib.crc32(plain) != int.from_bytes(data[-4:], "big"):
        raise ValueError("a block does not match its checksum")
    return plain


# fastavro's own reader of containers wants a further package for snappy, and another for zstandard.
_CODECS: dict[str, Callable[[bytes], bytes]] = {
    "null": bytes,
    "deflate": lambda data: zlib.decompressobj(-zlib.MAX_WBITS).decompress(data),
    "bzip2": bz2.decompress,
    "xz": lzma.decompress,
    "snappy": _from_snappy,
    "zstandard": lambda data: pa.CompressedInputStream(pa.BufferReader(data), "zstd").read(),
}
_MAGIC_BYTES = 4
_SYNC_BYTES = 16


class AvroTable(DocumentTable):
    """The records of a container file. They follow each other unmarked, so damage stops the run."""

    def __init__(self, stream: "io.BufferedReader[Any]", origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._stream = stream
        with self._reading():
            stream.read(_MAGIC_BYTES)
            header: Any = fastavro.schemaless_reader(stream, {"type": "map", "values": "bytes"})
            self._sync = stream.read(_SYNC_BYTES)
            if (codec := header.get("avro.codec", b"null").decode()) not in _CODECS:
                raise ValueError(f"its codec, {codec}, is not one of Avro's own")
            self._decompress = _CODECS[codec]
            self._schema = AvroSchema(header["avro.schema"].decode(), {})
        runs = self._runs()
        first = next(runs, [])
        self._all_runs = chain([first], runs)
        self._use_sample(first[:SAMPLE_RECORDS])

    def _pieces(self, request: TableRequest, extractor: FieldExtractor) -> Iterator[FilePiece]:
        first = 1
        for records in self._all_runs:
            # Before the extractor, which may change the records in place.
            texts = [(spell(record) or "").encode() for record in records] if request.whole_rows else None
            documents = Documents(PythonValues(records), np.arange(len(records)))
            fields = request.fields(extractor, documents, len(records))
            yield FilePiece(fields, range(first, first + len(records)), "record", texts)
            first += len(records)

    def _runs(self) -> Iterator[list[Any]]:
        run: list[Any] = []
        size = 0
        with self._reading():
            for count, data in self._blocks():
                size += len(data)
                block = io.BytesIO(data)
                for _ in range(count):
                    if type(record := self._schema.read_from(block)) is not dict:
                        raise Unusable("not_an_object", "its schema is not a record with fields.")
                    run.append(record)
                    if len(run) == _PIECE_RECORDS:
                        yield run
                        run, size = [], 0
                if size > _PIECE_BYTES and run:
                    yield run
                    run, size = [], 0
        if run:
            yield run

    def _blocks(self) -> Iterator[tuple[int, bytes]]:
        """The number of records in each block, and their bytes."""
        while self._stream.peek(1):
            count: Any = fastavro.schemaless_reader(self._stream, "long")
            packed: Any = fastavro.schemaless_reader(self._stream, "bytes")
            if self._stream.read(_SYNC_BYTES) != self._sync:
                raise ValueError("a block is damaged or cut short")
            data = self._decompress(packed)
            if count > len(data):
                raise ValueError("a block has more records than bytes")
            yield count, data

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            # Damage surfaces as EOFError, IndexError, ValueError, zlib's error and more.
            cause = (str(error) or "it is cut short").partition("\n")[0].rstrip(".")[:200]
            raise InputError(f"Cannot read {self._origin.name} as Avro: {cause!r}.") from None
