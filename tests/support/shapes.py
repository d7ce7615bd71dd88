"""The same events, wrapped as well-known services wrap them. The layouts follow their documentation."""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass

import pyarrow as pa

from tests.support import files
from tests.support.messages import NOW

# Two fields at a distance of 0.5 from independence, and a time.
EVENTS = [{"a": "xy"[n % 2], "b": "pq"[n % 2], "t": NOW + n} for n in range(120)]


@dataclass
class Shape:
    """`wrap` makes messages of events. A file has them on lines, unless `file` makes it."""

    wrap: Callable
    columns: tuple = ("a", "b")
    each: str | None = None
    file: Callable | None = None

    def messages(self, events=EVENTS):
        return [(each if type(each) is str else json.dumps(each)).encode() for each in self.wrap(events)]

    def content(self, events=EVENTS):
        return self.file(events) if self.file else b"\n".join(self.messages(events))

    def monitor(self, **keys):
        return keys | ({"each": self.each} if self.each else {})


def inside(each, wrap, a="a", b="b", **more):
    return Shape(wrap, (f"{each}.{a}", f"{each}.{b}"), each, **more)


def in_batches(wrap, size=10):
    return lambda events: [wrap(events[at : at + size], at // size) for at in range(0, len(events), size)]


def one_by_one(wrap):
    return lambda events: list(map(wrap, events))


def back_to_back(events, _=0, **options):
    return "".join(json.dumps(event, **options) for event in events)


def in_base64(value):
    return base64.b64encode(json.dumps(value).encode()).decode()


def cloudwatch(events, number):
    logged = [{"id": str(e["t"]), "timestamp": e["t"] * 1000, "message": json.dumps(e)} for e in events]
    source = {"logGroup": f"/app/{number % 2}", "logStream": f"s{number % 3}", "subscriptionFilters": ["all"]}
    return json.dumps({"messageType": "DATA_MESSAGE", **source, "logEvents": logged})


def otlp(events, number):
    def resource(name):
        logged = [
            {
                "timeUnixNano": str(event["t"] * 10**9),
                "body": {"stringValue": "served"},
                "attributes": [{"key": "http.route", "value": {"stringValue": event["b"]}}],
            }
            for event in events
            if event["a"] == name
        ]
        attributes = {"service.name": name, "host.name": f"h{number % 3}"}
        return {
            "resource": {
                "attributes": [{"key": k, "value": {"stringValue": v}} for k, v in attributes.items()]
            },
            "scopeLogs": [
                {"scope": {"name": "web"}, "logRecords": part} for part in (logged[:2], logged[2:])
            ],
        }

    return {"resourceLogs": [resource("x"), resource("y")]}


def ga4(event):
    empty = dict.fromkeys(["string_value", "int_value", "float_value", "double_value"])
    params = [
        {"key": "page", "value": empty | {"string_value": event["a"]}},
        {"key": "step", "value": empty | {"int_value": str(ord(event["b"]))}},
    ]
    order = 1 if event["t"] % 4 < 2 else -1
    return {"event_name": "view", "event_params": params[::order], "items": [{"item_id": "i"}]}


def sns_in_sqs(events, _):
    notices = ({"Type": "Notification", "Message": json.dumps(event)} for event in events)
    return {"Records": [{"eventSource": "aws:sqs", "body": json.dumps(each, indent=1)} for each in notices]}


def tagged(event):
    return {"a": event["a"], "tags": {"request": f"r{event['t']}", "b": event["b"]}}


def as_parquet(wrap, schema=None):
    return lambda events: files.parquet(pa.Table.from_pylist(wrap(events), schema))


LOGS = "resourceLogs.scopeLogs.logRecords"
OTLP_COLUMNS = ("resourceLogs.resource.attributes.service.name", f"{LOGS}.attributes.http.route")
GA4_COLUMNS = ("event_params.page", "event_params.step")
WITH_A_MAP = pa.schema({"a": pa.string(), "tags": pa.map_(pa.string(), pa.string())})

SHAPES = {
    "firehose": Shape(in_batches(back_to_back, 40), file=back_to_back),
    "occasional_newlines": Shape(
        in_batches(lambda some, _: "\n".join(map(back_to_back, (some[:7], some[7:]))))
    ),
    "indented_back_to_back": Shape(in_batches(lambda some, _: back_to_back(some, indent=2))),
    "cloudwatch": inside(
        "logEvents",
        in_batches(cloudwatch),
        "message.a",
        "message.b",
        file=lambda events: "".join(in_batches(cloudwatch)(events)),
    ),
    "cloudtrail": inside("Records", in_batches(lambda some, _: {"Records": some})),
    "one_large_batch": inside("Records", lambda events: [{"Records": events}]),
    "batches_of_one": inside("Records", one_by_one(lambda event: {"Records": [event]})),
    "sns_in_sqs": inside("Records", in_batches(sns_in_sqs), "body.Message.a", "body.Message.b"),
    "firehose_by_http": inside(
        "records",
        in_batches(lambda some, n: {"requestId": f"r{n}", "records": [{"data": in_base64(e)} for e in some]}),
        "data.a",
        "data.b",
    ),
    "otlp": Shape(in_batches(otlp), OTLP_COLUMNS, LOGS),
    "otlp_in_parquet": Shape(in_batches(otlp), OTLP_COLUMNS, LOGS, as_parquet(in_batches(otlp))),
    "ga4": Shape(one_by_one(ga4), GA4_COLUMNS),
    "ga4_in_parquet": Shape(one_by_one(ga4), GA4_COLUMNS, file=as_parquet(one_by_one(ga4))),
    "map_in_parquet": Shape(
        one_by_one(tagged), ("a", "tags.b"), file=as_parquet(one_by_one(tagged), WITH_A_MAP)
    ),
    "encoded_twice": Shape(one_by_one(lambda event: json.dumps(json.dumps(event)))),
    "whole_record_in_base64": Shape(one_by_one(in_base64)),
    "cloudevents": Shape(
        one_by_one(lambda e: {"specversion": "1.0", "type": e["a"], "data_base64": in_base64({"b": e["b"]})}),
        ("type", "data_base64.b"),
    ),
    "pubsub": Shape(
        one_by_one(lambda e: {"message": {"attributes": {"a": e["a"]}, "data": in_base64({"b": e["b"]})}}),
        ("message.attributes.a", "message.data.b"),
    ),
}
