"""Open a file by what it holds, whatever it is called."""

import bz2
import gzip
import io
import logging
import lzma
import os
import re
import shutil
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa

from indep_agent.errors import InputError, printable
from indep_agent.records.files.directory import Part, managed_table_around, parts_in, stale_files_error
from indep_agent.records.files.joined import JoinedTable
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, TableSource
from indep_agent.records.files.text.csv_table import CsvTable
from indep_agent.records.files.text.decoding import Text
from indep_agent.records.files.text.json_table import JsonTable, holds_json
from indep_agent.records.files.typed.arrow_table import ArrowTable

log = logging.getLogger(__name__)

_MAX_LAYERS = 4
_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": lambda stream: gzip.GzipFile(fileobj=stream),
    rb"BZh\d1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
    # The second is a skippable frame, which pzstd writes first.
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "zstd"),
    rb"\x04\x22\x4d\x18": lambda stream: pa.CompressedInputStream(stream, "lz4"),
    # Hadoop's .deflate, which Arrow's gzip also reads.
    rb"\x78\x9c": lambda stream: pa.CompressedInputStream(stream, "gzip"),
}
_WITH_A_SCHEMA = {
    rb"PAR1[\x00-\x1f]": "Parquet",
    # The letters alone could start a header.
    rb"(?s)ORC.{0,40}[\x00-\x08]": "ORC",
    rb"ARROW1\0\0": "Arrow",
    rb"\xff\xff\xff\xff": "an Arrow stream",
    rb"Obj\x01": "Avro",
}
_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    rb"%PDF-": "a PDF document",
    rb"SQLite format": "an SQLite database",
    rb"(?s).{257}ustar": "a tar archive",
}
_JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}


@contextmanager
def open_table(
    paths: Path | str | Sequence[Path | str], options: FileOptions | None = None
) -> Iterator[TableSource]:
    """Open a file, a directory of parts, or several of either, as one table. `-` is standard input."""
    options = options or FileOptions()
    named = [Path(path) for path in ([paths] if isinstance(paths, Path | str) else paths)]
    if len(named) == 1 and not _is_directory(named[0]):
        if os.path.isfile(named[0]) and (finding := managed_table_around(named[0])):
            log.warning("%s", printable(f"{finding}, so it may hold deleted rows."))
        with _open_file(named[0], options) as source:
            yield source
        return
    name = str(named[0]) if len(named) == 1 else f"{named[0]} and {len(named) - 1:,} more"
    with ExitStack() as stack:
        yield JoinedTable(_parts_of(named), name, options, partial(_open_file, options=options), stack)


def _is_directory(path: Path) -> bool:
    return str(path) != "-" and os.path.isdir(path)


def _parts_of(named: list[Path]) -> list[Part]:
    parts: dict[str, Part] = {}
    for path in named:
        if os.path.isfile(path) and (finding := managed_table_around(path)):
            raise stale_files_error(finding)
        for part in parts_in(path, _has_schema) if _is_directory(path) else [Part(path, {})]:
            if parts.setdefault(os.path.realpath(part.path), part) is not part:
                log.warning("%s", printable(f"{part.path} is named twice, and is read once."))
    return list(parts.values())


def _has_schema(path: Path) -> bool:
    with _cannot_read(path), open(path, "rb") as file:
        return _format_of(file.read(64)) is not None


def _format_of(start: bytes) -> str | None:
    return next((format for magic, format in _WITH_A_SCHEMA.items() if re.match(magic, start)), None)


@contextmanager
def _cannot_read(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


@contextmanager
def _open_file(path: Path, options: FileOptions) -> Iterator[TableSource]:
    with ExitStack() as stack:
        if str(path) == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to standard input. Name a file, or pipe one in.")
            file: IO[bytes] = sys.stdin.buffer
            origin = Origin("standard input")
        else:
            with _cannot_read(path):
                file = stack.enter_context(open(path, "rb"))
            size = os.fstat(file.fileno()).st_size if file.seekable() else 0
            origin = Origin(str(path), lambda: min(file.tell() / size, 1.0) if size else None)
        yield _open(file, origin, options, stack)


def _open(file: IO[bytes], origin: Origin, options: FileOptions, stack: ExitStack) -> TableSource:
    for layer in range(_MAX_LAYERS):
        stream = io.BufferedReader(_Guarded(file, origin.name))
        start = stream.peek(512)
        if decompress := next((use for magic, use in _COMPRESSIONS.items() if re.match(magic, start)), None):
            file = decompress(stream)
            continue
        format = _format_of(start) or ("Parquet" if start == b"PAR1" else None)
        if format == "Avro":
            from indep_agent.records.files.typed.avro_table import AvroTable

            return AvroTable(stream, origin, options)
        if format == "an Arrow stream":
            return ArrowTable(format, stream, origin, options)
        if format is None and not start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return _open_text(stream, start, origin, options)
        # These formats are read from their end.
        if layer or not file.seekable():
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(stream, file)
        if format is not None:
            return ArrowTable(format, file, origin, options)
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
            raise InputError(f"{origin.name} is {kind}. Give CSV, JSON, Parquet, ORC, Avro, Arrow or xlsx.")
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
    suffixes = (".csv", ".tsv", ".parquet", ".orc", ".avro", ".arrow", ".xlsx", *_JSON_SUFFIXES)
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
