"""Applications in a process of their own, under the real `opentelemetry-instrument`."""

import json
import re
import sys

import pytest

from tests.support.clients import LIBRARIES
from tests.support.founders import reply
from tests.support.processes import python, run
from tests.support.server import Reply, failure

QUIET = {"OTEL_METRICS_EXPORTER": "none", "OTEL_LOGS_EXPORTER": "none"}


def instrumented(code, *arguments, **variables):
    """The spans' attributes, each span's status among them, and what went to stderr."""
    env = {**QUIET, "OTEL_TRACES_EXPORTER": "console", **variables}
    done = run("opentelemetry-instrument", sys.executable, "-c", code, *arguments, env=env)
    spans = map(json.loads, re.findall(r"(?ms)^\{.*?^\}", done.stdout))
    return [span["attributes"] | span["status"] for span in spans], done.stderr


def calling(library):
    return f"import sys, {library}\nfor url in sys.argv[1:]: {library}.get(url)"


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("mode", ["", "http", "http/dup"])
def test_no_code_change_in_each_semantic_convention(server, library, mode):
    limited = reply("ray9", 429, "rate_limited", {"retryAfterMs": 1})
    server.script(limited, reply("ray9", 404, "no_results"))
    (first, second), stderr = instrumented(
        calling(library),
        server.url,
        OTEL_SEMCONV_STABILITY_OPT_IN=mode,
        OTEL_PYTHON_ERRENVELOPE_HOSTS=f"{server.host}=ray9",
        OTEL_PYTHON_ERRENVELOPE_RETRY="ray9",
    )
    assert (first["error.code"], first["status_code"]) == ("rate_limited", "ERROR")
    assert (second["error.code"], second["status_code"]) == ("no_results", "OK")
    for key in ("http.status_code", "http.response.status_code", "error.type", "url.full"):
        assert (key in first) == (key in second)
    assert first.get("error.type") == ("429" if mode else None)
    assert ["gave up" in line for line in stderr.splitlines()] == [True]


def test_a_bad_variable_does_not_stop_instrumentation(server):
    server.script(failure(400))
    [span], stderr = instrumented(
        calling(LIBRARIES[0]), server.url, OTEL_PYTHON_ERRENVELOPE_MAX_BODY_BYTES="lots"
    )
    assert span["error.code"] == "some_code"
    assert stderr.count("OTEL_PYTHON_ERRENVELOPE_MAX_BODY_BYTES") == 1


def test_it_can_be_disabled_by_name(server):
    server.script(failure(400))
    [span], _ = instrumented(
        calling(LIBRARIES[0]), server.url, OTEL_PYTHON_DISABLED_INSTRUMENTATIONS="errenvelope"
    )
    assert "error.code" not in span


def fail_once_per_path(server):
    seen = set()

    def respond(request):
        is_new = request.target not in seen
        seen.add(request.target)
        return failure(503, request_id=request.target[1:], retry_after_ms=1) if is_new else Reply()

    server.respond = respond


def assert_own_ids(spans, count):
    failed = [span for span in spans if "request_id" in span]
    assert (len(failed), len(spans)) == (count, 2 * count)
    assert all(span["http.url"].endswith("/" + span["request_id"]) for span in failed)


@pytest.mark.parametrize("library", LIBRARIES)
def test_after_fork(server, library):
    fail_once_per_path(server)
    code = f"""
import os, sys, warnings, {library}
warnings.simplefilter("ignore", DeprecationWarning)  # forking beside the exporter's thread
{library}.get(sys.argv[1] + "/before")
if child := os.fork():
    os.waitpid(child, 0)
{library}.get(sys.argv[1] + ("/parent" if child else "/child"))
"""
    spans, stderr = instrumented(code, server.url, OTEL_PYTHON_ERRENVELOPE_RETRY="*")
    assert_own_ids(spans, 3)
    assert stderr == ""


@pytest.mark.parametrize("library", LIBRARIES)
def test_under_gevent(server, library):
    pytest.importorskip("gevent")
    fail_once_per_path(server)
    code = f"""
import sys, gevent, {library}
client = getattr({library}, "Session", None) or {library}.Client
get = client().get
gevent.joinall([gevent.spawn(get, f"{{sys.argv[1]}}/{{n}}") for n in range(10)], raise_error=True)
"""
    spans, _ = instrumented(
        code,
        server.url,
        OTEL_PYTHON_ERRENVELOPE_RETRY="*",
        OTEL_PYTHON_AUTO_INSTRUMENTATION_EXPERIMENTAL_GEVENT_PATCH="patch_all",
    )
    assert_own_ids(spans, 10)


def test_importing_and_decoding_need_no_client_library_and_no_sdk():
    code = """
import sys
sys.modules.update(dict.fromkeys(["requests", "httpx", "httpx2", "opentelemetry.sdk"]))
import otel_errenvelope
otel_errenvelope.instrument()
print(otel_errenvelope.decode(400, {}, '{"code": "works"}').code)
for name in ("RetryAdapter", "RetryTransport"):
    try:
        getattr(otel_errenvelope, name)
    except ImportError as error:
        print(error.name)
"""
    done = python(code)
    assert (done.stdout.split(), done.stderr) == (["works", "requests", "httpx"], "")


def test_export_as_for_honeycomb(server):
    """The header and the attribute types, as a local OTLP receiver gets them."""
    pytest.importorskip("opentelemetry.exporter.otlp.proto.http")
    from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2
    from opentelemetry.proto.collector.trace.v1 import trace_service_pb2

    odd = (
        b'{"error": {"code": "c", "message": "a\\ud800\\u0000b", "details": {"field": "\\udfff"}}}'
    )
    error = Reply(429, odd, {"Retry-After": "2", "X-Request-Id": "req_1"})
    server.respond = lambda request: error if request.target == "/api" else Reply()
    _, stderr = instrumented(
        calling(LIBRARIES[0]),
        f"{server.url}/api",
        OTEL_TRACES_EXPORTER="otlp",
        OTEL_METRICS_EXPORTER="otlp",
        OTEL_EXPORTER_OTLP_PROTOCOL="http/protobuf",
        OTEL_EXPORTER_OTLP_ENDPOINT=server.url,
        OTEL_EXPORTER_OTLP_HEADERS="x-honeycomb-team=the-key",
        OTEL_PYTHON_ERRENVELOPE_HOSTS=f"{server.host}=notai",
        OTEL_PYTHON_ERRENVELOPE_CAPTURE_MESSAGE="true",
    )
    received = {request.target: request for request in server.received}
    assert received["/v1/traces"].headers["x-honeycomb-team"] == "the-key"
    traces = trace_service_pb2.ExportTraceServiceRequest.FromString(received["/v1/traces"].body)
    [span] = traces.resource_spans[0].scope_spans[0].spans
    found = {pair.key: pair.value.ListFields()[0] for pair in span.attributes}
    assert {key: (field.name, value) for key, (field, value) in found.items()}.items() >= {
        "error.code": ("string_value", "c"),
        "request_id": ("string_value", "req_1"),
        "error.retryable": ("bool_value", True),
        "error.retry_after_ms": ("int_value", 2000),
        "errenvelope.category": ("string_value", "rate_limit"),
        "errenvelope.message": ("string_value", "a\\ud800\\x00b"),
        "errenvelope.detail.field": ("string_value", "\\udfff"),
    }.items()
    body = received["/v1/metrics"].body
    [resource] = metrics_service_pb2.ExportMetricsServiceRequest.FromString(body).resource_metrics
    metrics = {metric.name: metric for scope in resource.scope_metrics for metric in scope.metrics}
    assert metrics["errenvelope.errors"].sum.data_points[0].as_int == 1
    assert stderr == ""
