"""How the records of a topic are encoded, and where their time is."""

import os
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, Self, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from indep_agent.errors import InputError, suggest
from indep_agent.schema import Section
from indep_agent.topology.column import FieldName

FormatName = Literal["json", "avro", "protobuf", "json_schema", "delimited"]
Envelope = Literal["connect", "debezium"]

TIME_FORMATS = ("s", "ms", "us", "ns", "days", "excel", "dmy", "mdy")


def parse_delimiter(written: str) -> str:
    """The character that a delimiter's setting stands for."""
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(written, written)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        raise InputError(f"{written!r} is not a delimiter. Give one ASCII character, such as ';', or 'tab'.")
    return delimiter


def check_time_format(written: str) -> str:
    """The time format as it is, or an InputError if it is none."""
    if written in TIME_FORMATS:
        return written
    try:
        sample = datetime(2024, 3, 1, tzinfo=UTC)
        fits = datetime.strptime(sample.strftime(written), written).year == sample.year
    except (ValueError, re.error):
        fits = False
    if not fits:
        raise InputError(
            f"{written!r} is not a time format. Give one of {', '.join(TIME_FORMATS)}, "
            "or a strptime pattern with a year, such as '%d/%m/%Y %H:%M'."
        )
    return written


def check_time_zone(written: str) -> str:
    """The zone's name as it is, or an InputError that offers the nearest."""
    try:
        ZoneInfo(written)
    except (KeyError, ValueError, OSError):
        nearest = suggest(written, sorted(available_timezones()))
        hint = nearest if nearest.startswith("Did") else "Write it as Europe/Paris."
        raise InputError(f"unknown time zone {written!r}. {hint}") from None
    return written


class Format(Section):
    """The topology's `format`: the encoding of values and keys, and any envelope."""

    type: FormatName = "json"
    envelope: Envelope | None = None
    # By default `$key` is text, and `$key.NAME` looks in a key that is encoded as the value is.
    key: Literal["text", "integer", "json", "registry"] | None = None
    delimiter: str = ","
    fields: tuple[str, ...] | None = None
    # For Avro and Protobuf with no registry: the schema's file, and which of a .proto file's messages it is.
    schema_file: str | None = Field(None, alias="schema")
    message: str | None = None
    # That of the topology's file.
    _folder: Path = PrivateAttr(default_factory=Path)

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        if not isinstance(written, str):
            return written
        return {"envelope" if written in get_args(Envelope) else "type": written}

    @property
    def has_types(self) -> bool:
        """Whether it tells the text "7" from the number."""
        return self.type != "delimited"

    @property
    def needs_registry(self) -> bool:
        """Whether reading it takes a Schema Registry."""
        has_schema = self.type in ("avro", "protobuf", "json_schema")
        return (has_schema and self.schema_file is None) or self.key == "registry"

    @property
    def schema_path(self) -> Path:
        """Where the schema's file is. A relative name starts from the topology's folder."""
        return self._folder / (self.schema_file or "")

    @field_validator("type", mode="before")
    @classmethod
    def _known_type(cls, name: Any) -> Any:
        if name in get_args(Envelope):
            raise InputError(f"{name!r} goes under 'envelope'.")
        if name in ("csv", "tsv"):
            raise InputError("write {type: delimited, fields: [a, b, c]}. A file needs no 'format'.")
        if name not in get_args(FormatName):
            names = (*get_args(FormatName), *get_args(Envelope))
            raise InputError(f"unknown format {name!r}. {suggest(str(name), names)}")
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, written: str) -> str:
        return parse_delimiter(written)

    @model_validator(mode="after")
    def _schema_fits_the_type(self, info: ValidationInfo) -> Self:
        if self.message is not None and (self.type != "protobuf" or self.schema_file is None):
            raise InputError("'message' needs 'type: protobuf' and 'schema'.")
        if self.schema_file is not None:
            if self.type not in ("avro", "protobuf"):
                raise InputError("'schema' needs 'type: avro' or 'type: protobuf'.")
            if not self.schema_file.isprintable():
                raise InputError("'schema' is the name of a file.")
            if info.context and os.path.isfile(info.context["origin"]):
                self._folder = Path(info.context["origin"]).absolute().parent
        return self

    @model_validator(mode="after")
    def _keys_fit_the_type(self) -> Self:
        if self.type != "delimited":
            if self.fields is not None or self.delimiter != ",":
                raise InputError("'fields' and 'delimiter' need 'type: delimited'.")
        elif not self.fields or len(set(self.fields)) < len(self.fields):
            raise InputError("delimited lines need 'fields': the name of each, in order and only once.")
        elif self.envelope:
            raise InputError("delimited lines have no envelope.")
        return self


class TimeField(Section):
    """The topology's `time`: the field that holds the event time, and how to read it."""

    field: FieldName
    format: str | None = None
    # Of times that carry no offset; UTC by default.
    zone: str | None = None

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        return {"field": written} if isinstance(written, str) else written

    @field_validator("format")
    @classmethod
    def _known_format(cls, written: str | None) -> str | None:
        return written if written is None else check_time_format(written)

    @field_validator("zone")
    @classmethod
    def _known_zone(cls, written: str | None) -> str | None:
        return written if written is None else check_time_zone(written)
