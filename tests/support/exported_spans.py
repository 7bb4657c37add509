"""Builds spans, writes them as exporters do, and runs `report --json` on them."""

import itertools
import json

import pytest
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan
from opentelemetry.trace import SpanContext, SpanKind, Status, StatusCode

START = 1_796_094_000  # 2026-12-01 03:00 UTC
STRIPE = "https://api.stripe.com/v1/charges"
IDS = itertools.count(1)


def span(attributes, *, kind="CLIENT", state="UNSET", at=0, parent=None, trace=1, **more):
    return ReadableSpan(
        "a name with } and {",
        SpanContext(trace, more.get("id") or next(IDS), False),
        parent and parent.context,
        Resource({"service.name": more.get("service", "shop"), **more.get("resource", {})}),
        {key: value for key, value in attributes.items() if value is not None},
        more.get("events", ()),
        kind=SpanKind[kind],
        status=Status(StatusCode[state]),
        start_time=int(START + at) * 10**9,
        end_time=int(START + at) * 10**9 + more.get("ms", 1000) * 10**6,
    )


def call(status=200, url=STRIPE, attributes=(), **options):
    found = {"http.request.method": "POST", "url.full": url, "http.response.status_code": status}
    options.setdefault("state", "ERROR" if status is None or status >= 400 else "UNSET")
    return span({**found, **dict(attributes)}, **options)


def verdict(category="unavailable", code=None, request_id=None, **more):
    more = {f"errenvelope.{key}": value for key, value in more.items()}
    return {"errenvelope.category": category, "error.code": code, "request_id": request_id, **more}


def stream_failure(parent, **more):
    found = verdict(code="overloaded_error", request_id="req_s", in_stream=True, **more)
    return span(found, kind="INTERNAL", state="ERROR", parent=parent)


def console(spans):
    return "".join(f"{each.to_json()}\n" for each in spans)


def pairs(attributes):
    names = {str: "stringValue", bool: "boolValue", int: "intValue"}
    return [
        {"key": key, "value": {names[type(value)]: str(value) if type(value) is int else value}}
        for key, value in attributes.items()
    ]


def otlp_document(spans):
    def group(each):
        written = {
            "traceId": f"{each.context.trace_id:032x}",
            "spanId": f"{each.context.span_id:016x}",
            "parentSpanId": f"{each.parent.span_id:016x}" if each.parent else "",
            "kind": each.kind.value + 1,
            "startTimeUnixNano": str(each.start_time),
            "endTimeUnixNano": str(each.end_time),
            "attributes": pairs(each.attributes),
            "events": [{"attributes": pairs(event.attributes)} for event in each.events],
            "status": {"code": each.status.status_code.value},
        }
        resource = {"attributes": pairs(each.resource.attributes)}
        return {"resource": resource, "scopeSpans": [{"spans": [written]}]}

    return {"resourceSpans": [group(each) for each in spans]}


def otlp(spans):
    return "".join(f"{json.dumps(otlp_document([each]))}\n" for each in spans)


@pytest.fixture
def data(cli):
    def data(text, *arguments):
        code, out, err = cli("report", "--json", *arguments, stdin=text)
        assert code == 0, err
        return json.loads(out)

    return data


@pytest.fixture(params=[console, otlp])
def rows(request, data):
    """Each vendor's row, which is the same in whichever order the spans come."""

    def rows(*spans, options=()):
        texts = (request.param(spans[::step]) for step in (1, -1))
        forward, backward = (data(text, *options)["vendors"] for text in texts)
        assert forward == backward
        return {row["vendor"]: row for row in forward}

    return rows


def counts(rows):
    return {vendor: (row["calls"], row["failed"]) for vendor, row in rows.items()}
