"""JSON Lines; also one array of objects, or objects that each span several lines."""

import codecs
import json
import logging
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from indep_agent.errors import InputError
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import Origin, Piece, Request, TableSource
from indep_agent.records.files.text.decoding import NOT_UTF8, Text, unknown_encoding
from indep_agent.records.formats.envelopes import ENVELOPE_PREFIX, Unwrapper
from indep_agent.records.formats.json_reader import JsonReader
from indep_agent.records.paths import splits
from indep_agent.records.rejections import MAX_RECORD_BYTES
from indep_agent.topology.column import MAX_NAME_PARTS
from indep_agent.topology.source import Envelope

log = logging.getLogger(__name__)

Records = tuple[list[bytes], list[int]]

_SAMPLE_RECORDS = 2000
_MAX_HELD_PIECES = 8
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]\ufeff\x1a\x1e]*")
_STARTS_AS_JSON = re.compile(rb'\s*(?:\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
# A log line may start with a bracket too.
_OPENS_AN_ARRAY = re.compile(rb"\[\s*(?:[{\]]|$)")
_OBJECT = re.compile(rb'\{\s*".*\}')
_KCAT_KEYS = {"topic", "partition", "offset", "payload"}
_ROW_PREFIX = re.compile(r"^(?:payload\.)?(?:(?:before|after)\.)?")


class JsonTable(TableSource):
    def __init__(self, text: Text, origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._text = text
        records = self._lines() if _is_one_a_line(text) else self._objects()
        first = next(records, ([], []))
        self._records = chain([first], records)
        sample = JsonReader(several=True).read(first[0][:_SAMPLE_RECORDS])
        if sample.rejected and not sample.items:
            problem = min(sample.rejected)
            self._refuse_code_page(first, problem.position if problem.reason == "not_utf8" else None)
            _refuse_keyed_lines(text, origin.name)
            raise InputError(f"{origin.name}, line {first[1][problem.position]}: {problem.detail}")
        self.names = list(dict.fromkeys(name for document in sample.items for name in _leaves(document)))
        self._unseen: set[str] = set()
        if _KCAT_KEYS.issubset(self.names):
            log.warning(
                "%s looks like the output of kcat -J, where each record is one string, 'payload'. "
                "To read its fields, dump the topic without -J, or pipe the file through: jq -r .payload",
                origin.name,
            )

    def _match(self, wanted: Iterable[str], envelope: Envelope | None) -> dict[str, str]:
        """Keys match exactly, as they do for a worker. One that the first records lack may still come."""
        if envelope:
            self.names = list(dict.fromkeys(_ROW_PREFIX.sub("", name) for name in self.names))
        known = {key for name in self.names for key in (name, *(key for key, _ in splits(name)))}
        columns = {name: name for name in wanted}
        self._unseen = {
            name for name in columns if name not in known and not name.startswith(ENVELOPE_PREFIX)
        }
        return columns

    def _whole_rows(self) -> dict[str, str]:
        return {}

    def _pieces(self, request: Request) -> Iterator[Piece]:
        unwrapper = Unwrapper(request.envelope, request.columns, request.lists)
        reader = unwrapper.json_reader()
        # Pieces wait a while for a field to show, so that a misspelled one gives an error and no result.
        held: list[Piece] = []
        for records in self._records:
            documents, lines = records
            fields = unwrapper.fields(reader.read(documents), len(documents))
            foreign = (rejection.position for rejection in fields.rejected if rejection.reason == "not_utf8")
            self._refuse_code_page(records, min(foreign, default=None))
            self._unseen = {
                name for name in self._unseen if fields.arrays[name].null_count == len(fields.positions)
            }
            held.append(Piece(fields, lines, documents))
            while len(held) > (_MAX_HELD_PIECES if self._unseen else 0):
                yield held.pop(0)
        if self._unseen and self.names:
            raise self._unknown_column(min(self._unseen))
        yield from held

    def _refuse_code_page(self, records: Records, position: int | None) -> None:
        if position is not None and not self._text.surely_utf8:
            text = records[0][position].decode(errors="surrogateescape")
            string = next(filter(NOT_UTF8.search, text.split('"')), text)
            raise unknown_encoding(self._origin.name, records[1][position], string)

    def _lines(self) -> Iterator[Records]:
        first = 1
        for block in self._text.blocks():
            lines = block.split(b"\n")[:-1]
            filled = [at for at, line in enumerate(lines) if line.strip()]
            if filled:
                yield [lines[at] for at in filled], [first + at for at in filled]
            first += len(lines)

    def _objects(self) -> Iterator[Records]:
        """Without lines to go by, nothing after a syntax error can be trusted."""
        find_end = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode
        text, line = "", 1
        for chunk in chain(codecs.iterdecode(self._text.chunks(), "utf-8", "surrogateescape"), [""]):
            text, start = text + chunk, 0
            records: Records = ([], [])
            while gap := _BETWEEN_OBJECTS.match(text, start):
                line, start = line + gap[0].count("\n"), gap.end()
                if start == len(text):
                    break
                try:
                    _, end = find_end(text, start)
                except RecursionError:
                    raise InputError(f"{self._origin.name}, line {line}: nested too deeply.") from None
                except json.JSONDecodeError as error:
                    if chunk and len(text) - start <= MAX_RECORD_BYTES:
                        break
                    line += text.count("\n", start, error.pos)
                    raise InputError(
                        f"{self._origin.name}, line {line}: not valid JSON: {error.msg}."
                    ) from None
                records[0].append(text[start:end].encode(errors="surrogateescape"))
                records[1].append(line)
                line, start = line + text.count("\n", start, end), end
            text = text[start:]
            if records[0]:
                yield records


def holds_json(text: Text) -> bool:
    """Also a console consumer's dump, which may have log lines on top and a key before each record."""
    if _STARTS_AS_JSON.match(text.head):
        return True
    lines = _first_lines(text)
    objects = sum(bool(_OBJECT.fullmatch(line)) for line in lines)
    # A TSV file whose last column is JSON has a header.
    return 2 * objects > len(lines) or any(map(_is_keyed, lines[:1]))


def _first_lines(text: Text) -> list[bytes]:
    return [line.strip() for line in text.head_lines(200) if line.strip()]


def _is_keyed(line: bytes) -> bool:
    _, tab, record = line.rpartition(b"\t")
    return bool(tab and _OBJECT.fullmatch(record))


def _refuse_keyed_lines(text: Text, name: str) -> None:
    if keyed := next(filter(_is_keyed, _first_lines(text)), None):
        field = keyed.count(b"\t") + 1
        raise InputError(
            f"{name} has a key and a tab before each record, as the console consumer writes with "
            f"print.key=true. Dump the values alone, or pipe the file through: cut -f{field}-"
        )


def _is_one_a_line(text: Text) -> bool:
    lines = _first_lines(text)
    if not lines or _OPENS_AN_ARRAY.match(lines[0]):
        return False
    whole = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    return 2 * whole >= len(lines) or not lines[0].startswith(b"{")


def _leaves(document: dict[str, Any], depth: int = 1) -> Iterator[str]:
    for key, value in document.items():
        if type(value) is dict and value and depth < MAX_NAME_PARTS:
            yield from (f"{key}.{name}" for name in _leaves(value, depth + 1))
        else:
            yield key
