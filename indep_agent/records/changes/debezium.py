"""Debezium's change events as rows that are added and taken away, whether in its envelope or flattened."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from indep_agent.data.columns import Hashes, Ints, Mask, mask_of
from indep_agent.data.values import spell, to_text
from indep_agent.records.cautions import FULL_IMAGES
from indep_agent.records.changes import log_positions
from indep_agent.records.changes.blanks import (
    BLANKS,
    FLATTENED_KEYS,
    UNCHANGED,
    blanks_in,
    most_filled,
    names_in_rows,
)
from indep_agent.records.changes.debezium_json import BareEvents, EventJsonDecoder
from indep_agent.records.changes.events import Changes, Phase, Trait
from indep_agent.records.changes.flattened import may_be_flattened, read_flattened
from indep_agent.records.changes.log_positions import ORDER_KEYS, SOURCE_KEYS, combined, whole_numbers
from indep_agent.records.documents.decoding import Decoder, Documents
from indep_agent.records.documents.paths import ENVELOPE, find, top_keys
from indep_agent.records.documents.values import Interleaved, PythonValues, RowValues
from indep_agent.records.envelopes import NoEnvelope, RowDocuments
from indep_agent.records.formats.connect import ConnectPayloads
from indep_agent.records.formats.json_decoder import JsonDecoder
from indep_agent.records.rejections import Reason, Rejection, Unusable, quoted
from indep_agent.records.request import FieldRequest
from indep_agent.records.times import LATEST

_SOURCE_NAMES = (f"source.{key}" for key in (*SOURCE_KEYS, *ORDER_KEYS))
_EVENT_NAMES = ("op", "before", "after", "ts_ms", "ts_us", *_SOURCE_NAMES)

_NO_BEFORE_IMAGE = (
    f"the change has no full 'before' image, so the old row cannot be taken away. {FULL_IMAGES}"
)
_FLATTENED_UPDATE = "a flattened update lacks its old row. Remove ExtractNewRecordState from the connector."
_ENCODE = msgspec.json.Encoder(enc_hook=str).encode
# The parts of an event that can be a row: its two images, and the event itself if it is flattened.
_BEFORE, _AFTER, _ITSELF = range(3)
# Events are told apart by so many of the watched columns, where their position should be enough.
_TELLING_NAMES = 2


class _Flawed(Unusable):
    """An event that cannot be counted, and leaves the counts wrong."""

    def __init__(self, reason: Reason, detail: str, trait: Trait) -> None:
        super().__init__(reason, detail)
        self.trait = trait


class _ChangedRows(Interleaved):
    """The rows that some events add and take away, or what lies under one key in those rows.

    A value that an update left alone is taken from its old row. `updated` holds the new rows of updates, and
    `events` the event of each of those.
    """

    def __init__(self, parts: Sequence[RowValues], order: Ints, updated: Ints, events: Ints) -> None:
        self._updated, self._events = updated, events
        if len(updated) and str in parts[_AFTER].classes:
            is_alone = mask_of(pc.equal(to_text(parts[_AFTER].array), UNCHANGED))[events]
            order = order.copy()
            order[updated[is_alone]] = events[is_alone]
        super().__init__(parts, order)

    def with_parts(self, parts: Sequence[RowValues]) -> RowValues:
        return _ChangedRows(parts, self.order, self._updated, self._events)


class DebeziumEnvelope(NoEnvelope):
    """Debezium's change event. An insert gives its new row, a delete its old row with the sign -1, and an
    update gives both.

    It works on columns, and looks at an event by itself only if they leave it in doubt.
    """

    def __init__(self, request: FieldRequest) -> None:
        super().__init__(request)
        self._names = names_in_rows(request)
        self._in_rows = [*self._names, *request.lists]
        self._row_keys = top_keys(self._in_rows)
        # Each name that is read from the event itself, with its name there.
        self._in_events = {
            name: name.partition(".")[2] for name in request.names if name.startswith(ENVELOPE + ".")
        }
        typed = [f"{part}{name}" for part in ("", "before.", "after.") for name in self._in_rows]
        self._payloads = ConnectPayloads(None if request.reads_whole_records else typed)
        self._embedded_json = JsonDecoder()

    def names_to_decode(self) -> Collection[str] | None:
        # The row of a flattened event is the whole record.
        return None if self._request.reads_whole_records else self._named()

    def _named(self) -> set[str]:
        names = {*self._in_rows, *FLATTENED_KEYS, *_EVENT_NAMES, *self._in_events.values()}
        return names | {f"payload.{name}" for name in names}

    def json_decoder(self) -> Decoder:
        in_rows = None if self._request.reads_whole_records else self._in_rows
        return EventJsonDecoder(self._named(), in_rows, self._in_events.values())

    def rows(self, documents: Documents) -> RowDocuments:
        # An event may be inside Kafka Connect's envelope. Columns show that none is, without making dicts.
        if isinstance(documents.values, PythonValues) or not find(documents.values, "op").present().all():
            documents = self._payloads.of(documents, bare_if_it_has="op")
        events, count = documents.values, len(documents.positions)
        before, after, source = (find(events, key) for key in ("before", "after", "source"))
        if isinstance(events, BareEvents):
            whole, images, table = events.whole, events.images, events.table
        else:
            whole, images, table = events.item, events.item, None
        operations = _operations(find(events, "op").array)
        has_row = np.zeros((count, 3), bool)
        has_row[:, _BEFORE] = takes = operations["u"] | operations["d"]
        has_row[:, _AFTER] = adds = operations["u"] | operations["c"] | operations["r"]
        traits, is_in_doubt = self._first_look(before, after, takes, adds)
        places, can_tie = log_positions.places_of(source, operations["c"])
        # A message holds no row, and a flattened row's own `source` is no position.
        places[~(takes | adds | operations["t"])] = 0
        phases, own_signs = np.zeros(count, np.int64), np.zeros(count, np.int64)
        if (inserts := operations["r"] | operations["c"]).any():
            phases[inserts] = log_positions.phases_of(source, operations["r"])[inserts]
        if may_be_flattened(events):
            flat_signs, is_flat, flattened = read_flattened(events, self._request, documents.positions)
            own_signs, is_in_doubt = flat_signs * is_flat, is_in_doubt & ~is_flat
            traits[is_flat], phases[is_flat] = flattened.traits[is_flat], flattened.phases[is_flat]
            has_row[is_flat], places[is_flat] = False, 0
            has_row[:, _ITSELF] = own_signs != 0
            updates = documents.positions[is_flat & (flat_signs == 0)].tolist()
            documents.rejected += [Rejection(at, "no_before_image", _FLATTENED_UPDATE) for at in updates]
        for at in np.flatnonzero(is_in_doubt).tolist():
            try:
                traits[at] |= self._second_look(images(at))
                documents.skipped += not has_row[at].any()
            except Unusable as problem:
                documents.rejected.append(problem.at(int(documents.positions[at])))
                has_row[at], traits[at] = False, problem.trait if isinstance(problem, _Flawed) else 0
        made, sent = (whole_numbers(find(own, "ts_ms").array).clip(0, LATEST) for own in (source, events))
        stamps = whole_numbers(find(events, "ts_us").array)
        contents = self._contents(before, after, operations)
        can_tie &= (places != 0) & (phases == Phase.STREAMED)
        contents[can_tie] = list(map(_content_of, map(images, np.flatnonzero(can_tie).tolist())))
        changes = Changes(
            documents.positions,
            phases,
            traits,
            log_positions.tables_of(source) if table is None else table.repeat(count),
            places,
            log_positions.threads_of(source),
            combined(contents, log_positions.serials_of(source)),
            made,
            np.where(sent == 0, made, sent),
            # A clock that counts only milliseconds gives many events the same.
            np.where((stamps // 1000 == sent) & (stamps % 1000 != 0), stamps, 0),
            np.full(count, whole, object),
            np.arange(count),
        )
        # For each row, its event and which part of that it is.
        parents, parts = np.divmod(np.flatnonzero(has_row), 3)
        signs = np.where(parts == _ITSELF, own_signs[parents], 2 * parts - 1)
        updated = np.flatnonzero(parents[1:] == parents[:-1]) + 1
        used = [before, after, events] if has_row[:, _ITSELF].any() else [before, after]
        return RowDocuments(
            _ChangedRows(used, parts * count + parents, updated, parents[updated]),
            documents.positions[parents],
            documents.rejected,
            documents.skipped,
            {name: Interleaved([find(events, inner)], parents) for name, inner in self._in_events.items()},
            signs=signs if (signs < 0).any() else None,
            changes=changes,
        )

    def _first_look(self, before: RowValues, after: RowValues, takes: Mask, adds: Mask) -> tuple[Ints, Mask]:
        """The traits that the watched columns show, and the events that need a second look."""
        old, new = blanks_in(self._request, before, after)
        # An old row that is not whole lacks something that the new one has.
        is_lacking = old.could_be_bare & (~adds | (old.each & ~new.each).any(axis=0))
        traits = np.where(takes & ~old.could_be_bare, Trait.WHOLE_BEFORE, 0)
        traits[adds & ~takes & new.could_be_bare] = Trait.BLANK_AFTER
        return traits, ~(takes | adds) | (takes & (old.are_all_null | is_lacking)) | (adds & new.are_all_null)

    def _second_look(self, event: dict[str, Any]) -> int:
        """An event's traits. Raises Unusable."""
        operation, traits = event.get("op"), 0
        if operation == "t":
            detail = "a truncate does not list its rows, so they are still counted."
            raise _Flawed("bad_envelope", detail, Trait.TRUNCATE)
        if operation not in ("c", "r", "u", "d", "m"):
            found = "it has no 'op'" if operation is None else f"its 'op' is {quoted(operation)}"
            raise Unusable("bad_envelope", f"the record is not a Debezium change event: {found}.")
        if operation in ("u", "d"):
            row = self._image(event.get("before"))
            # An image with none of the watched columns holds only the primary key.
            if row is None or (self._row_keys and self._row_keys.isdisjoint(row)):
                raise _Flawed("no_before_image", _NO_BEFORE_IMAGE, Trait.NO_BEFORE)
            filled = sum(spell(value) not in BLANKS for value in row.values() if value is not None)
            is_blank = filled < len(row) and filled <= most_filled(len(row))
            traits = Trait.BLANK_BEFORE if is_blank else Trait.WHOLE_BEFORE
        if operation in ("c", "r", "u") and self._image(event.get("after")) is None:
            raise Unusable("bad_envelope", "the change has no 'after' image.")
        return traits

    def _contents(self, before: RowValues, after: RowValues, operations: Mapping[str, Mask]) -> Hashes:
        """A digest of each event's operation and of a few of its named columns."""
        deletes = operations["d"]
        contents = (deletes + 2 * operations["u"]).view(np.uint64)
        for name in self._names[:_TELLING_NAMES]:
            own = log_positions.digests_of(find(after, name).array)
            if deletes.any():
                own[deletes] = log_positions.digests_of(find(before, name).array.filter(deletes))
            contents = combined(contents, own)
        return contents

    def _image(self, image: Any) -> dict[str, Any] | None:
        # MongoDB's connector writes each image as a string of JSON.
        if type(image) is str:
            return self._embedded_json.read_one(image.encode(errors="replace"))
        return image if isinstance(image, dict) else None


def _operations(letters: pa.Array) -> Mapping[str, Mask]:
    """The events of each operation."""
    codes = pc.index_in(to_text(letters), pa.array(list("crudt"))).fill_null(-1).to_numpy()
    return {letter: codes == code for code, letter in enumerate("crudt")}


def _content_of(event: dict[str, Any]) -> int:
    content = event.get("op"), event.get("before"), event.get("after")
    try:
        return xxhash.xxh3_64_intdigest(_ENCODE(content))
    except (TypeError, ValueError):
        return xxhash.xxh3_64_intdigest(ascii(content).encode())
