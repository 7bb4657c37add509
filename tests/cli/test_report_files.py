"""The formats of other tools, several files at once, and files that cannot be read."""

import bz2
import gzip
import json
import lzma
import re
import struct
from base64 import b64encode

import pytest
from opentelemetry.sdk.trace import Event

from tests.support.cli import cli as cli
from tests.support.exported_spans import (
    STRIPE,
    call,
    console,
    otlp,
    otlp_document,
    span,
    stream_failure,
    verdict,
)
from tests.support.exported_spans import data as data
from tests.support.server import Reply

ROUTE = span({"http.route": "/pay"}, kind="SERVER")
STREAMED = call(parent=ROUTE, at=5)
SPANS = [
    call(503, attributes=verdict(code="trop_tôt"), parent=ROUTE, ms=250),
    call(attributes={"http.request.resend_count": 1}, parent=ROUTE, at=1, ms=1500),
    call(404, state="OK", trace=2, resource={"http.route": "cron"}),
    call(None, attributes={"errenvelope.abandoned": True}, trace=3, at=2),
    call(None, events=[Event("exception", {"exception.type": "a.ConnectError"})], trace=4, at=3),
    *(STREAMED, stream_failure(STREAMED), ROUTE),
]
OPTIONS = ("--by", "http.route", "--service", "shop")


def jaeger(spans):
    """As in https://github.com/jaegertracing/jaeger/blob/v1.52.0/model/json/model.go"""

    def tags(attributes):
        types = {str: "string", bool: "bool", int: "int64"}
        return [{"key": k, "type": types[type(v)], "value": v} for k, v in attributes.items()]

    def trace(each):
        ids = {"traceID": f"{each.context.trace_id:x}", "spanID": f"{each.context.span_id:x}"}
        references = [{"refType": "FOLLOWS_FROM", **ids, "spanID": "ffff"}]
        if each.parent:
            references.append({"refType": "CHILD_OF", **ids, "spanID": f"{each.parent.span_id:x}"})
        status = {"ERROR": {"error": True}, "OK": {"otel.status_code": "OK"}, "UNSET": {}}
        found = {"span.kind": each.kind.name.lower(), **status[each.status.status_code.name]}
        written = {
            **ids,
            "operationName": each.name,
            "references": references,
            "startTime": each.start_time // 1000,
            "duration": (each.end_time - each.start_time) // 1000,
            "tags": tags({**each.attributes, **found}),
            "logs": [{"fields": tags(event.attributes)} for event in each.events],
            "processID": "p1",
        }
        resource = dict(each.resource.attributes)
        process = {"serviceName": resource.pop("service.name"), "tags": tags(resource)}
        return {"traceID": ids["traceID"], "spans": [written], "processes": {"p1": process}}

    return {"data": [trace(each) for each in spans], "total": 0, "errors": None}


def zipkin(spans):
    """As opentelemetry-exporter-zipkin-json writes them."""

    def written(each):
        found = {**each.attributes, **each.resource.attributes}
        tags = {k: v if type(v) is str else json.dumps(v) for k, v in found.items()}
        status = {"ERROR": {"error": ""}, "OK": {"otel.status_code": "OK"}, "UNSET": {}}
        return {
            "traceId": f"{each.context.trace_id:032x}",
            "id": f"{each.context.span_id:016x}",
            **({"parentId": f"{each.parent.span_id:016x}"} if each.parent else {}),
            "timestamp": each.start_time // 1000,
            "duration": (each.end_time - each.start_time) // 1000,
            "localEndpoint": {"serviceName": tags.pop("service.name")},
            "kind": None if each.kind.name == "INTERNAL" else each.kind.name,
            "tags": {**tags, **status[each.status.status_code.name]},
            "annotations": [{"value": json.dumps({e.name: {**e.attributes}})} for e in each.events],
        }

    return [written(each) for each in spans]


def tempo(spans, scopes="scopeSpans"):
    """Tempo's /api/traces, which has ids in base64."""
    text = json.dumps({"batches": otlp_document(spans)["resourceSpans"]})
    text = re.sub(r'(?<=Id": ")\w+', lambda id: b64encode(bytes.fromhex(id[0])).decode(), text)
    return json.loads(text.replace("scopeSpans", scopes))


def records(text, size):
    """Each line in pieces, with a line of standard error after every piece."""
    for line in text.splitlines():
        for start in range(0, len(line), size):
            yield "stdout", line[start : start + size], start + size >= len(line)
            yield "stderr", '    "a": warning }', True


def docker(text, size=16384):
    time = "2026-12-01T03:00:00.123456789Z"
    lines = (
        {"log": t + "\n" * end, "stream": s, "time": time} for s, t, end in records(text, size)
    )
    return "".join(f"{json.dumps(line, separators=(',', ':'))}\n" for line in lines)


def cri(text, size):
    time = "2026-12-01T03:00:00.123456789Z"
    return "".join(f"{time} {s} {'PF'[end]} {t}\n" for s, t, end in records(text, size))


DOCUMENTS = {
    "Jaeger": jaeger(SPANS),
    "Zipkin's trace": zipkin(SPANS),
    "Zipkin's search": [zipkin(SPANS[:2]), zipkin(SPANS[2:])],
    "Tempo": tempo(SPANS),
    "Grafana's download": tempo(SPANS, "instrumentationLibrarySpans"),
    "Tempo's v2 API": {"trace": otlp_document(SPANS), "metrics": {}},
}
LAYOUTS = {
    "one line": json.dumps,
    "indented": lambda found: json.dumps(found, indent=2),
    "not indented": lambda found: json.dumps(found, indent=0),
    "Jackson's": lambda found: json.dumps(found, indent=2, separators=(",", " : ")),
    "after a prompt": lambda found: f"$ curl\n{json.dumps(found)}",
    "indented after a prompt": lambda found: f"$ curl\n{json.dumps(found, indent=4)}",
}
FILES = {
    **{f"{a}, {b}": write(found) for a, found in DOCUMENTS.items() for b, write in LAYOUTS.items()},
    "Jaeger's traces, split by jq": "\n".join(map(json.dumps, jaeger(SPANS)["data"])),
    "two downloads joined by cat": json.dumps(jaeger(SPANS[:2])) + json.dumps(jaeger(SPANS[2:])),
    "Docker": docker(console(SPANS)),
    "Docker, long lines": docker(otlp(SPANS), 100),
    "Docker, gzipped": gzip.compress(docker(console(SPANS)).encode()),
    "Docker, first line cut": docker(f"starting\n{console(SPANS)}")[9:],
    "containerd": cri(console(SPANS), 16384),
    "containerd, long lines": cri(otlp(SPANS), 100),
    # logrotate's copytruncate leaves NULs at the start of a file that is not opened to append.
    **{f"{count} NULs": "\0" * count + console(SPANS) for count in (1, 2, 3, 4, 200_001)},
    "NULs and Docker": "\0" * 5000 + docker(otlp(SPANS), 100),
    "UTF-16-BE": otlp(SPANS).encode("utf-16-be"),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_report(data, name):
    found, expected = data(FILES[name], *OPTIONS), data(otlp(SPANS), *OPTIONS)
    assert [found[key] for key in ("operations", "failed_operations", "abandoned")] == [5, 2, 1]
    assert found["vendors"] == expected["vendors"]
    assert (found["input"]["spans"], found["input"]["warnings"]) == (len(SPANS), [])


@pytest.mark.parametrize("indent", [None, 1])
def test_a_large_document(data, indent):
    found = data(json.dumps(jaeger([call() for _ in range(1000)]), indent=indent))
    assert (found["calls"], found["input"]["other_lines"]) == (1000, 0)


def test_zipkins_own_tags(data):
    [written] = zipkin([call()])
    written["tags"] = {"http.method": "GET", "http.path": "/api", "error": "Connection refused"}
    written["remoteEndpoint"] = {"serviceName": "backend"}
    # Zipkin's own sample, smartthings-mobile-web-install.json, has spans without a time.
    untimed = {"traceId": "a", "id": "b", "localEndpoint": {}}
    found = data(json.dumps([written, untimed]), "--by", "endpoint")
    [row] = found["vendors"]
    assert found["input"]["warnings"] == []
    assert (row["vendor"], row["failed"], row["groups"][0]["key"]) == ("backend", 1, "GET /api")


def test_an_applications_json_is_not_taken_for_spans(data):
    own = [
        {"traceId": "a1", "id": "b2", "timestamp": 1, "message": "hello"},
        {"traceID": "a1", "spanID": "b2", "operationName": "GetUser"},
        {"data": [{"id": 1}], "batches": [{"size": 3}], "spans": [1]},
    ]
    for indent in None, 2:
        text = "".join(f"{json.dumps(each, indent=indent)}\n" for each in own)
        found = data(text + otlp([call()]))["input"]
        assert (found["spans"], found["warnings"]) == (1, [])


@pytest.fixture
def saved(tmp_path):
    def saved(*contents):
        paths = [tmp_path / f"file{number}" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return paths

    return saved


def test_spans_find_each_other_across_files_and_formats(data, saved):
    parts = (
        json.dumps(jaeger(SPANS[:1])),
        json.dumps(zipkin(SPANS[1:6])),
        json.dumps(tempo([ROUTE])),
    )
    found = data(console(SPANS[6:7]), *saved(*parts), "-", *OPTIONS)
    assert found["vendors"] == data(otlp(SPANS), *OPTIONS)["vendors"]
    assert found["input"]["source"].endswith("file2, standard input")


def test_downloads_that_overlap_count_a_span_once(data, saved):
    found = data(b"", *saved(console(SPANS[:4]), json.dumps(jaeger(SPANS[2:])), otlp(SPANS)))
    assert found["vendors"] == data(otlp(SPANS))["vendors"]
    assert found["input"]["repeated"] == 9


def test_a_warning_names_the_file(data, saved):
    good, empty, cut = saved(otlp(SPANS), "", otlp([call(), call()])[:-20])
    assert data(b"", good, empty, cut)["input"]["warnings"] == [
        f"no spans in {empty}. It is empty.",
        f"1 line of spans could not be read (cut off or damaged), the first at line 2 of {cut}.",
    ]


def test_repeated_span_ids(data):
    """benchmarks/report.py shows that they take no longer than others."""
    outer = call(503, id=7)
    inner = call(503, attributes=verdict(code="inner"), parent=outer, id=8)
    own_parent = call(url=f"{STRIPE}/1", id=9, parent=span({}, id=9))
    [row] = data(otlp([outer, inner, own_parent] * 50), "--by", "k")["vendors"]
    assert (row["calls"], row["failed"], row["errors"][0]["code"]) == (100, 50, "inner")


def protobuf():
    encoder = pytest.importorskip("opentelemetry.exporter.otlp.proto.common.trace_encoder")
    return encoder.encode_spans([call()]).SerializeToString()


def with_length(message):
    """As a Collector's file exporter frames what is not plain JSON."""
    return struct.pack(">I", len(message)) + message


ZSTD = b"\x28\xb5\x2f\xfd\x04\x58\x11\x00\x00{}\xd1\x94\xf2\x7a"
WRAPPED = {"body": otlp_document([call()])}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_length(ZSTD), "a Collector's zstd file; give its file exporter"),
        (ZSTD, "pipe it through zstd -dc"),
        (bz2.compress(b"{}"), "bzip2"),
        (lzma.compress(b"{}"), "xz"),
        (b"PK\x03\x04\x14\0", "zip archive"),
        (protobuf, "protobuf"),
        (lambda: with_length(protobuf()), "protobuf"),
        ("<!DOCTYPE html>\n<html>", "a web page"),
        ("2026-12-01T03:00:00Z info ResourceSpans #0\nSpan #0\n", "debug exporter"),
        ('[{"traceId": "a", "id": "b", "binaryAnnotations": []}]', "Zipkin's v1"),
        ('{"traces": [{"traceID": "a", "rootServiceName": "shop"}]}', "Tempo search result"),
        ('{"resourceMetrics": []}', "metrics or logs"),
        ('{"data": [], "total": 0}', "from Jaeger that has no traces"),
        (json.dumps(WRAPPED), "valid JSON, but in a format"),
        (f"[{json.dumps(WRAPPED)},\n{json.dumps(WRAPPED)}]", "valid JSON, but in a format"),
        (f"$ curl\n{json.dumps(WRAPPED)}", "valid JSON, but in a format"),
        ("$ curl\n" + json.dumps(WRAPPED, indent=2), "valid JSON, but in a format"),
        (json.dumps(jaeger([call()]))[:-120], "cut off or damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_what_cannot_be_read_is_named(cli, content, cause):
    code, out, err = cli("report", stdin=content() if callable(content) else content)
    assert (code, out) == (2, "")
    assert cause in err
    assert ("damaged" in err) == ("damaged" in cause)


def test_a_line_that_is_too_long(data):
    found = data(f"{'x' * (64 << 20)}\n{otlp([call()])}{otlp([call()])[:-20]}")
    long, cut = found["input"]["warnings"]
    assert (found["calls"], "over 64 MB" in long, cut.endswith("at line 3.")) == (1, True, True)


def test_an_old_jaeger_streams_one_document_for_each_trace(cli, data, server):
    services = Reply(200, {"services": ["shop"]})
    body = "".join(f"{json.dumps({'result': otlp_document([each])})}\n" for each in SPANS)
    options = server.url, "--service", "shop", "--since", "2026-12-01", "--until", "2026-12-02"
    server.script(services, Reply(200, body.encode()))
    assert data(b"", *options)["vendors"] == data(otlp(SPANS))["vendors"]
    server.script(services, Reply(200, f'{body}{{"error": {{"message": "lost"}}}}'.encode()))
    assert "answered 200: lost" in cli("report", *options)[2]
    server.script(services, Reply(200, b""))
    assert "no spans of 'shop'" in cli("report", *options)[2]
