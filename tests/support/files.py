"""Files as other programs write them, and reading one as `scan` and `produce` do."""

import io
import zipfile
from itertools import chain

import fastavro
import openpyxl
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet

from indep_agent.records import FieldRequest
from indep_agent.records.files import FileOptions, open_table
from tests.support.messages import decode, rows_of, topology_of

PAIR = topology_of()


def zipped(members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def parquet(table, **options):
    stream = io.BytesIO()
    pyarrow.parquet.write_table(table, stream, **options)
    return stream.getvalue()


def orc(table):
    stream = io.BytesIO()
    pyarrow.orc.write_table(table, stream)
    return stream.getvalue()


def arrow(table, new_writer):
    stream = io.BytesIO()
    with new_writer(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=3)
    return stream.getvalue()


def avro(records, codec="deflate", **types):
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    stream = io.BytesIO()
    fastavro.writer(
        stream, {"type": "record", "name": "Row", "fields": fields}, records, codec, sync_marker=b"s" * 16
    )
    return stream.getvalue()


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read_rows(paths, topology=PAIR, **options):
    """The rows of the monitor `m`, and the detail of each rejection."""
    with open_table(paths, FileOptions(**options)) as source:
        batches = list(source.batches(topology))
    rows = [row for batch in batches for row in rows_of(batch, topology)]
    return rows, [rejection.detail for batch in batches for rejection in batch.rejected]


def produced_rows(paths, topology=PAIR, **options):
    """The rows that a worker gets of what `produce` sends."""
    with open_table(paths, FileOptions(**options)) as source:
        return rows_of(decode(topology, chain(*source.json_records())), topology)


def fields_in(source):
    """The arrays of each piece of a table: its own columns, lists too, and every field found in them."""
    return source.fields(FieldRequest(list(source.names), every_field=True))


def columns_of(paths, **options):
    with open_table(paths, FileOptions(**options)) as source:
        pieces = list(fields_in(source))
    columns = {name: [] for fields in pieces for name in fields.arrays}
    for fields in pieces:
        for name, column in columns.items():
            column += fields.arrays.get(name, pa.nulls(len(fields.positions))).to_pylist()
    return columns
