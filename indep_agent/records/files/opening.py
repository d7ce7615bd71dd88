"""Open a file by what it holds, whatever it is called."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from indep_agent.errors import InputError
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, TableSource
from indep_agent.records.files.text.csv_table import CsvTable
from indep_agent.records.files.text.decoding import Text
from indep_agent.records.files.text.json_table import JsonTable, holds_json

_MAX_LAYERS = 4
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    rb"BZh\d1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd": lambda stream: pa.CompressedInputStream(stream, "zstd"),
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    rb"Obj\x01": "an Avro container",
    rb"ARROW1": "an Arrow file",
    rb"%PDF-": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"(?s).{257}ustar": "a tar archive",
}
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


@contextmanager
def open_table(path: Path | str, options: FileOptions | None = None) -> Iterator[TableSource]:
    """CSV, JSON, Parquet or xlsx, compressed or not. The path `-` is standard input."""
    if str(path) != "-" and os.path.isdir(path):
        from indep_agent.records.files.typed.parquet_table import ParquetTable, parts_in

        yield ParquetTable(parts_in(Path(path)), Origin(str(path), lambda: None), options or FileOptions())
        return
    with ExitStack() as stack:
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to standard input. Name a file, or pipe one in.")
            file: IO[bytes] = sys.stdin.buffer
            origin = Origin("standard input", lambda: None)
        else:
            try:
                file = stack.enter_context(open(path, "rb"))
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}.") from None
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            origin = Origin(str(path), lambda: min(file.tell() / size, 1.0) if size else None)
        yield _open(file, origin, options or FileOptions(), stack)


def _open(file: IO[bytes], origin: Origin, options: FileOptions, stack: ExitStack) -> TableSource:
    for layer in range(_MAX_LAYERS):
        stream = io.BufferedReader(_Guarded(file, origin.name))
        start = stream.peek(512)
        if decompress := next((use for magic, use in _COMPRESSIONS.items() if re.match(magic, start)), None):
            file = decompress(stream)
            continue
        if not start.startswith((b"PAR1\x15", b"PK\x03\x04", b"PK\x05\x06")):
            return _open_text(stream, start, origin, options)
        # These formats are read from their end.
        if layer or not file.seekable():
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(stream, file)
        if start.startswith(b"PAR1"):
            from indep_agent.records.files.typed.parquet_table import ParquetTable, Part

            return ParquetTable([Part(file, origin.name, {})], origin, options)
        try:
            archive = stack.enter_context(zipfile.ZipFile(file))
            if "xl/workbook.xml" in archive.namelist():
                from indep_agent.records.files.text.xlsx_table import XlsxTable

                return XlsxTable(file, origin, options)
            file = archive.open(_only_member(archive, origin.name))
        except (zipfile.BadZipFile, RuntimeError, OSError, UnicodeError) as error:
            cause = "it needs a password" if "password" in str(error) else error
            raise InputError(f"Cannot unzip {origin.name}: {cause}.") from None
    raise InputError(f"{origin.name} has too many layers of compression. Unpack it first.")


def _open_text(stream: IO[bytes], start: bytes, origin: Origin, options: FileOptions) -> TableSource:
    for magic, kind in _UNSUPPORTED.items():
        if re.match(magic, start):
            raise InputError(f"{origin.name} is {kind}. Give CSV, JSON Lines, Parquet or xlsx.")
    text = Text(stream, origin.name, options.encoding)
    if _JSON_SUFFIXES.intersection(Path(origin.name.lower()).suffixes[-2:]) or holds_json(text):
        return JsonTable(text, origin, options)
    return CsvTable(text, origin, options)


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    members = [
        member
        for member in archive.namelist()
        if not member.endswith("/") and not PurePosixPath(member).name.startswith(".")
    ]
    if "content.xml" in members or "xl/workbook.bin" in members:
        raise InputError(f"{name} is an .ods or .xlsb workbook. Save it as xlsx or CSV.")
    suffixes = (".csv", ".tsv", ".parquet", ".xlsx", *_JSON_SUFFIXES)
    tables = [member for member in members if member.lower().endswith(suffixes)] or members
    if len(tables) != 1:
        listed = f" ({', '.join(map(repr, tables[:5]))})" if tables else ""
        raise InputError(f"{name} holds {len(tables)} files{listed}, not one. Unzip the one to read.")
    return tables[0]


class _Guarded(io.RawIOBase):
    """Fills each read, even from a pipe, and reports a damaged stream as the user's to put right."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream = stream
        self._name = name

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(len(buffer))
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise InputError(f"{self._name} is damaged or cut short: {str(error).rstrip('.')}.") from None
        buffer[: len(data)] = data
        return len(data)
