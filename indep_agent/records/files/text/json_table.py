"""JSON Lines; also one array of objects, or objects that each span several lines."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import msgspec

from indep_agent.errors import InputError
from indep_agent.records.documents.decoding import decode_values
from indep_agent.records.documents.json_text import is_json
from indep_agent.records.documents.paths import top_keys
from indep_agent.records.documents.sequences import GAP_IN_A_FILE, spans_in
from indep_agent.records.documents.shapes import inner_json
from indep_agent.records.fields import FieldExtractor
from indep_agent.records.files.documents import SAMPLE_RECORDS, DocumentTable
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import FilePiece, Origin, TableRequest
from indep_agent.records.files.text.decoding import NOT_UTF8, Text, unknown_encoding
from indep_agent.records.formats.json_decoder import JsonDecoder
from indep_agent.records.rejections import MAX_RECORD_BYTES, too_large

Records = tuple[list[bytes], list[int]]

# Objects, or strings that each hold one.
_BACK_TO_BACK = re.compile(rb'\} *\{ *"|\}""\{\\"')
_STARTS_AS_JSON = re.compile(rb'\s*(?:\[\s*)*\{\s*["}]|\s*\[\s*(?:\]\s*$|"\{\\"|"eyJ)|"\{\\"[^\n]*?\}""\{\\"')
# A log line may start with a bracket too.
_OPENS_AN_ARRAY = re.compile(rb"\[\s*(?:[{\]]|$)")
_OBJECT = re.compile(rb'(?s)\{\s*".*\}')
_KCAT_KEYS = {"topic", "partition", "offset", "payload"}
_ONE_OBJECT = (
    "If the file is one object that holds a whole table, write a record a line, "
    "as pandas does with to_json(orient='records', lines=True)."
)


class JsonTable(DocumentTable):
    """JSON records, one a line or in any layout. A lone object in one of pandas' layouts is a whole table."""

    def __init__(self, text: Text, origin: Origin, options: FileOptions) -> None:
        super().__init__(origin, options)
        self._text = text
        if is_one_a_line := _is_one_a_line(text):
            _refuse_keyed_lines(text, origin.name)
        records = self._lines() if is_one_a_line else self._objects()
        first = next(records, ([], []))
        second = next(records, None) if len(first[0]) == 1 else None
        self._is_one_object = len(first[0]) == 1 and second is None
        decoded = decode_values(JsonDecoder(several=True), first[0][:SAMPLE_RECORDS])
        sample = decoded.values.items
        if self._is_one_object and len(sample) == 1 and (rows := _rows_from_pandas(sample[0])):
            first = list(map(msgspec.json.encode, rows)), first[1] * len(rows)
            sample, self._is_one_object = rows[:SAMPLE_RECORDS], False
        self._records = chain([first], [second] if second else [], records)
        if decoded.rejected and not sample:
            problem = min(decoded.rejected)
            self._refuse_code_page(first, problem.position if problem.reason == "not_utf8" else None)
            hint = f" {_ONE_OBJECT}" if problem.reason == "too_large" else ""
            raise InputError(f"{origin.name}, line {first[1][problem.position]}: {problem.detail}{hint}")
        self._use_sample(sample)
        self._whole_columns = _columns_in(sample[0]) if self._is_one_object and sample else set()

    def unknown_column(self, name: str) -> InputError:
        error = super().unknown_column(name)
        return InputError(f"{error} {_ONE_OBJECT}") if self._is_one_object else error

    def _pieces(self, request: TableRequest, extractor: FieldExtractor) -> Iterator[FilePiece]:
        is_asked = request.reads_whole_records or not self._whole_columns.isdisjoint(request.names)
        if self._whole_columns and is_asked and not request.lists:
            raise InputError(
                f"{self._origin.name} has one record, whose fields look like columns. {_ONE_OBJECT}"
            )
        knows_of_payload = not request.every_field and any(
            name.startswith("payload.") for name in request.outer_names
        )
        if _KCAT_KEYS.issubset(top_keys(self.names)) and not knows_of_payload:
            self._origin.note(
                "this looks like the output of kcat -J, where each record is one string, 'payload'. "
                "Name its fields as payload.NAME, or pipe the file through: jq -r .payload"
            )
        decoder = extractor.envelope.json_decoder()
        for records in self._records:
            texts, lines = records
            documents = decode_values(decoder, texts)
            foreign = (each.position for each in documents.rejected if each.reason == "not_utf8")
            self._refuse_code_page(records, min(foreign, default=None))
            yield FilePiece(request.fields(extractor, documents, len(texts)), lines, documents=texts)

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
        """The records of a text that has no lines to go by. Each chunk's last may be cut short, and waits."""
        text, line, is_first = "", 1, True
        for chunk in chain(codecs.iterdecode(self._text.chunks(), "utf-8", "surrogateescape"), [""]):
            text, done = text + chunk, 0
            spans = list(spans_in(text, GAP_IN_A_FILE))
            records: Records = ([], [])
            for span in spans:
                is_cut = chunk and span is spans[-1] and (span.fault or text[span.start] != "{")
                if is_cut and span.end - span.start <= MAX_RECORD_BYTES:
                    break
                # A broken record costs only itself, unless it may be in an array and hide the rest.
                if span.fault and (is_cut or is_first or text[done : span.start].strip()):
                    at, cause = span.fault
                    line += text.count("\n", done, at)
                    if is_cut and (at > len(text) - 1000 or "Unterminated" in cause):
                        raise InputError(
                            f"{self._origin.name}, line {line}: {too_large().detail} {_ONE_OBJECT}"
                        )
                    raise InputError(f"{self._origin.name}, line {line}: not valid JSON: {cause}.")
                records[0].append(text[span.start : span.end].encode(errors="surrogateescape"))
                records[1].append(line + text.count("\n", done, span.start))
                line, done, is_first = line + text.count("\n", done, span.end), span.end, False
            text = text[done:]
            if records[0]:
                yield records


def holds_json(text: Text) -> bool:
    """Whether a text is JSON, or a dump of a topic with log lines on top or a key before each record."""
    if _STARTS_AS_JSON.match(text.head):
        return True
    lines = _first_lines(text)
    objects = sum(bool(_OBJECT.fullmatch((inner_json(line) or b"").strip(b"[]"))) for line in lines)
    # A TSV file whose last column is JSON has a header.
    return 2 * objects > len(lines) or any(map(_is_keyed, lines[:1]))


def _first_lines(text: Text) -> list[bytes]:
    return [line.strip() for line in text.head_lines(200) if line.strip()]


def _is_keyed(line: bytes) -> bool:
    _, tab, record = line.rpartition(b"\t")
    return bool(tab and _OBJECT.fullmatch(record))


def _refuse_keyed_lines(text: Text, name: str) -> None:
    lines = _first_lines(text)
    if not any(map(is_json, lines)) and (keyed := next(filter(_is_keyed, lines), None)):
        field = keyed.count(b"\t") + 1
        raise InputError(
            f"{name} has a key and a tab before each record, as the console consumer writes with "
            f"print.key=true. Dump the values alone, or pipe the file through: cut -f{field}-"
        )


def _is_one_a_line(text: Text) -> bool:
    if 2 * len(_BACK_TO_BACK.findall(text.head)) > text.head.count(b"\n"):
        return False
    lines = _first_lines(text)
    if len(lines) > 1 and is_json(lines[0]) and 2 * sum(map(is_json, lines)) > len(lines):
        return True
    if not lines or _OPENS_AN_ARRAY.match(lines[0]):
        return False
    whole = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    return 2 * whole >= len(lines) or not lines[0].startswith(b"{")


def _columns_in(table: dict[str, Any]) -> set[str]:
    """The keys of an object whose values are all lists or objects of one length, as a table's columns are."""
    sizes = {len(value) if isinstance(value, list | dict) else 0 for value in table.values()}
    return set(table) if len(table) > 1 and len(sizes) == 1 and min(sizes) > 1 else set()


def _rows_from_pandas(table: dict[str, Any]) -> list[dict[str, Any]] | None:
    """The rows of what `DataFrame.to_json` writes by columns (its default), index, split or table."""
    columns, data = table.get("columns"), table.get("data")
    if type(data) is list and table.keys() <= {"columns", "index", "data"} and type(columns) is list:
        if all(type(row) is list and len(row) == len(columns) for row in data):
            return [dict(zip(map(str, columns), row, strict=True)) for row in data]
        return None
    if type(data) is list and type(schema := table.get("schema")) is dict and "pandas_version" in schema:
        return data
    members = list(table.values())
    if not members or any(type(each) is not dict or each.keys() != members[0].keys() for each in members):
        return None
    # Of the two sets of keys, the rows' is the one in figures, as numbers and dates are.
    inner, outer = (all(key[:1].isdigit() for key in keys) for keys in (members[0], table))
    if inner and (not outer or len(members[0]) > len(table)):
        return [{name: values[row] for name, values in table.items()} for row in members[0]]
    return members if outer else None
