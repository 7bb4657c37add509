"""Converts the JSON of OTLP, the console exporter, Jaeger and Zipkin to `ExportedSpan`."""

from __future__ import annotations

import re
from base64 import b64decode
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from .formatting import parse_time
from .input_stats import InputStats

#: Matches text that only the JSON of spans has. Lines without a match are not parsed.
SIGN_OF_SPANS = re.compile(
    r'"(?:resourceSpans"|endTimeUnixNano"|SpanKind\.|localEndpoint"|refType"|processID": ?"p)'
)


def _by_spelling(prefix: str, names: tuple[str, ...]) -> dict[object, str]:
    """Map each spelling of an OTLP enum's members to the plain name.

    OTLP's JSON has numbers, but protobuf's own JSON writers give prefixed names.
    https://opentelemetry.io/docs/specs/otlp/#json-protobuf-encoding
    """
    return {
        spelling: name
        for number, name in enumerate(names)
        for spelling in (number, str(number), prefix + name, name, name.lower())
    }


_KINDS = _by_spelling(
    "SPAN_KIND_", ("UNSPECIFIED", "INTERNAL", "SERVER", "CLIENT", "PRODUCER", "CONSUMER")
)
_STATUSES = _by_spelling("STATUS_CODE_", ("UNSET", "OK", "ERROR"))
_WRONG_SHAPE = (AttributeError, LookupError, TypeError, ValueError, OverflowError)
_LATEST_TIME = 2**64 / 1e9
_EXCEPTION_IN_ANNOTATION = re.compile(r'"exception\.type": ?"([^"]+)"')

#: Parsed JSON of unknown shape. Using it may raise any exception in `_WRONG_SHAPE`.
Json = Any
Attributes = Mapping[str, object]


class ExportedSpan(NamedTuple):
    #: Each id is the last 16 hexadecimal digits of the real one, or "" if the span has none.
    trace_id: str
    id: str
    parent_id: str
    kind: str
    status: str
    #: The start, in seconds since 1970.
    time: float
    #: In milliseconds. It is `None` if the span has no end.
    duration: float | None
    attributes: Attributes
    resource: Attributes
    #: The type of the last exception that the span recorded.
    exception: object


#: A span's JSON, with the attributes of its resource.
_Entry = tuple[Json, Attributes]


class _Format(NamedTuple):
    #: Lists the spans of a document.
    entries: Callable[[Json], Iterator[_Entry]]
    convert: Callable[[Json, Attributes], ExportedSpan]


def holds_spans(document: Json) -> bool:
    """Return True if parsed JSON is in one of the known formats of spans."""
    return _format_of(document) is not None


def spans_in(document: Json, stats: InputStats) -> Iterator[ExportedSpan]:
    """Yield the spans of a document in any known format, and count the malformed ones."""
    if (span_format := _format_of(document)) is None:
        return
    try:
        for entry, resource in span_format.entries(document):
            try:
                span = span_format.convert(entry, resource)
            except _WRONG_SHAPE:
                span = None
            if span is not None and 0 < span.time < _LATEST_TIME:
                yield span
            else:
                stats.unreadable_spans += 1
    except _WRONG_SHAPE:
        stats.unreadable_spans += 1


def _format_of(document: Json) -> _Format | None:
    if not isinstance(document, dict):
        return None
    if str(document.get("kind")).startswith("SpanKind."):
        return _CONSOLE
    if _otlp_groups(document) is not None:
        return _OTLP
    if _jaeger_traces(document):
        return _JAEGER
    is_zipkin = "localEndpoint" in document or {"timestamp", "duration", "tags"} <= document.keys()
    return _ZIPKIN if is_zipkin and "traceId" in document and "id" in document else None


def _short_id(value: object) -> str:
    """Return the last 16 hexadecimal digits of an id, so that all formats agree on it."""
    if not value:
        return ""
    text = str(value)
    if text[-1] == "=":  # Tempo's API writes ids in base64.
        text = b64decode(text).hex()
    return text[-16:].zfill(16)


def _milliseconds(value: float) -> float | None:
    """Return a duration unchanged, or `None` if it is negative or impossibly long."""
    return value if 0 <= value < _LATEST_TIME else None


# OTLP


def _otlp_groups(document: Json) -> Json:
    """Return the document's list of `ResourceSpans`, or `None` if it is not OTLP."""
    # Jaeger's v3 API wraps OTLP in `result`, and Tempo's v2 API wraps it in `trace`.
    for holder in (document, document.get("result"), document.get("trace")):
        if isinstance(holder, dict):
            if "resourceSpans" in holder:
                return holder["resourceSpans"] or []
            if _is_list_with(holder.get("batches"), "resource", *_SCOPES):  # Tempo's v1 API
                return holder["batches"]
    return None


# Tempo and Grafana's download may still use the second name, which is OTLP's older one.
_SCOPES = ("scopeSpans", "instrumentationLibrarySpans")


def _is_list_with(value: Json, *keys: str) -> bool:
    """True if `value` is a list that begins with an object that has one of `keys`."""
    first = value[0] if isinstance(value, list) and value else None
    return isinstance(first, dict) and any(key in first for key in keys)


def _otlp_entries(document: Json) -> Iterator[_Entry]:
    for group in _otlp_groups(document):
        resource = _otlp_attributes(group.get("resource") or {})
        for scope in group.get(_SCOPES[0]) or group.get(_SCOPES[1]) or ():
            for span in scope.get("spans") or ():
                yield span, resource


def _from_otlp(span: Json, resource: Attributes) -> ExportedSpan:
    exception = None
    for event in span.get("events") or ():
        exception = _otlp_attributes(event).get("exception.type", exception)
    start = int(span["startTimeUnixNano"])
    return ExportedSpan(
        _short_id(span.get("traceId")),
        _short_id(span.get("spanId")),
        _short_id(span.get("parentSpanId")),
        _KINDS[span.get("kind") or 0],
        _STATUSES[(span.get("status") or {}).get("code") or 0],
        start / 1e9,
        _milliseconds((int(span.get("endTimeUnixNano") or 0) - start) / 1e6),
        _otlp_attributes(span),
        resource,
        exception,
    )


def _otlp_attributes(owner: Json) -> dict[str, object]:
    """Unwrap values such as `{"intValue": "200"}`. An integer stays text if it was written so."""
    return {
        pair["key"]: value
        for pair in owner.get("attributes") or ()
        for value in (pair.get("value") or {}).values()
    }


# The console exporter. See `ReadableSpan.to_json` in opentelemetry-sdk.


def _console_entries(span: Json) -> Iterator[_Entry]:
    yield span, dict((span.get("resource") or {}).get("attributes") or {})


def _from_console(span: Json, resource: Attributes) -> ExportedSpan:
    exception = None
    for event in span.get("events") or ():
        exception = (event.get("attributes") or {}).get("exception.type", exception)
    context = span.get("context") or {}
    start, end = parse_time(span["start_time"]), span.get("end_time")
    return ExportedSpan(
        _short_id(context.get("trace_id")),
        _short_id(context.get("span_id")),
        _short_id(span.get("parent_id")),
        span["kind"].removeprefix("SpanKind."),
        span["status"]["status_code"],
        start,
        _milliseconds((parse_time(end) - start) * 1000) if end else None,
        dict(span["attributes"] or {}),
        resource,
        exception,
    )


# Jaeger's "Download JSON" and its /api/traces.
# https://github.com/jaegertracing/jaeger/blob/v1.52.0/model/json/model.go


def _jaeger_traces(document: Json) -> Json:
    """Return the traces under `data`, or the document itself if it is a single trace."""
    if _is_list_with(document.get("data"), "traceID", "processes"):
        traces = document["data"]
        return traces if _is_list_with(traces, "spans") else []
    return [document] if _is_list_with(document.get("spans"), "operationName") else []


def _jaeger_entries(document: Json) -> Iterator[_Entry]:
    for trace in _jaeger_traces(document):
        processes = (trace.get("processes") or {}).items()
        resources = {name: _jaeger_resource(process) for name, process in processes}
        for span in trace.get("spans") or ():
            resource = resources.get(span.get("processID"))
            yield span, resource or _jaeger_resource(span.get("process") or {})


def _jaeger_resource(process: Json) -> Attributes:
    return {**_jaeger_tags(process.get("tags")), "service.name": process.get("serviceName")}


def _from_jaeger(span: Json, resource: Attributes) -> ExportedSpan:
    tags = _jaeger_tags(span.get("tags"))
    exception = None
    for log in span.get("logs") or ():
        exception = _jaeger_tags(log.get("fields")).get("exception.type", exception)
    # A span's links are references too, of the type FOLLOWS_FROM.
    references = span.get("references") or ()
    parents = (each["spanID"] for each in references if each.get("refType") == "CHILD_OF")
    return ExportedSpan(
        _short_id(span.get("traceID")),
        _short_id(span.get("spanID")),
        _short_id(next(parents, span.get("parentSpanID"))),
        _KINDS.get(tags.get("span.kind"), "INTERNAL"),
        _status_in_tags(tags),
        int(span["startTime"]) / 1e6,
        _milliseconds(int(span.get("duration", -1)) / 1000),
        tags,
        resource,
        exception,
    )


def _jaeger_tags(pairs: Json) -> dict[str, object]:
    return {pair["key"]: pair.get("value") for pair in pairs or ()}


def _status_in_tags(tags: Attributes) -> str:
    """Return the status of a Jaeger or Zipkin span. Zipkin's `error` tag may be any text."""
    if (stated := _STATUSES.get(tags.get("otel.status_code"))) is not None:
        return stated
    return "UNSET" if tags.get("error") in (None, False, "false") else "ERROR"


# Zipkin's v2 JSON. A file is an array, and each object in it is a document here.
# https://github.com/openzipkin/zipkin-api/blob/master/zipkin2-api.yaml


def _zipkin_entries(span: Json) -> Iterator[_Entry]:
    # Exporters put the resource's other attributes among the span's tags.
    service = (span.get("localEndpoint") or {}).get("serviceName")
    tags = span.get("tags") or {}
    yield span, {**tags, "service.name": tags.get("service.name") or service}


def _from_zipkin(span: Json, resource: Attributes) -> ExportedSpan:
    tags = dict(span.get("tags") or {})
    # Zipkin's own tracers record the peer and the path, and no URL.
    remote = span.get("remoteEndpoint") or {}
    if peer := remote.get("serviceName") or remote.get("ipv4"):
        tags.setdefault("http.host", peer)
    if path := tags.get("http.path"):
        tags.setdefault("http.target", path)
    exception = None
    for annotation in span.get("annotations") or ():
        if match := _EXCEPTION_IN_ANNOTATION.search(annotation["value"]):
            exception = match[1]
    # Zipkin allows a span without a time. Unless it is a call, it matters only as an ancestor.
    start = span["timestamp"] if span.get("kind") == "CLIENT" else span.get("timestamp") or 1
    return ExportedSpan(
        _short_id(span["traceId"]),
        _short_id(span["id"]),
        _short_id(span.get("parentId")),
        _KINDS[span.get("kind") or "INTERNAL"],
        _status_in_tags(tags),
        int(start) / 1e6,
        _milliseconds(int(span.get("duration", -1)) / 1000),
        tags,
        resource,
        exception,
    )


_OTLP = _Format(_otlp_entries, _from_otlp)
_CONSOLE = _Format(_console_entries, _from_console)
_JAEGER = _Format(_jaeger_entries, _from_jaeger)
_ZIPKIN = _Format(_zipkin_entries, _from_zipkin)
