"""Each SDK raises what it raises without us, and its failure is on one span and counted once."""

import asyncio
import re
from functools import partial

import pytest
from azure.core.settings import settings as azure_settings
from azure.core.tracing.ext.opentelemetry_span import OpenTelemetrySpan
from opentelemetry.trace import SpanKind, StatusCode

from otel_errenvelope import error_of

from ..support.server import Reply
from ..support.telemetry import ours
from . import cases
from .cases import BROKEN_STREAMS, FAILED_RESPONSES, FAILED_STREAMS, HEALTHY_STREAMS, each_way


def outcome(server, case, way):
    """What the call returned or raised."""
    server.script(*(case.reply if isinstance(case.reply, list) else [case.reply]))
    try:
        return asyncio.run(case.call(server.url, way))
    except Exception as exception:
        return exception


def as_seen(result, server):
    text = re.sub(r"0x[0-9a-f]+|Amzn-Trace-Id\S+", "", str(result))
    return type(result).__name__, text, len(server.received)


def compared(server, telemetry, case, way):
    """Call without us, then with us. Return the second result, and the spans that we wrote on."""
    control = as_seen(outcome(server, case, way), server)
    telemetry.exporter.clear()
    telemetry.instrument(hosts={server.host: case.vendor})
    result = outcome(server, case, way)
    assert as_seen(result, server) == control
    assert isinstance(result, Exception) == (case.raises is not None), repr(result)
    assert case.raises in (None, cases.ANYTHING, type(result).__name__), repr(result)
    return result, [span for span in telemetry.exporter.get_finished_spans() if ours(span)]


def assert_recorded(span, telemetry, case):
    found = ours(span)
    assert (found.get("error.code"), found["error.retryable"]) == (case.code, case.retryable)
    assert (found.get("request_id"), found.get("errenvelope.vendor")) == (
        case.request_id,
        case.vendor,
    )
    assert "errenvelope.undecoded" not in found
    assert telemetry.total("errenvelope.errors") == 1


def assert_answered(exception, case):
    error = error_of(exception)
    assert error is not None, repr(exception)
    assert (error.code, error.retryable) == (case.code, case.retryable)
    assert error.request_id in ((case.request_id,) if case.keeps_id else (case.request_id, None))
    return error


@each_way(FAILED_RESPONSES)
def test_a_failed_response(server, telemetry, case, way):
    exception, [span] = compared(server, telemetry, case, way)
    assert span.kind is SpanKind.CLIENT
    assert_recorded(span, telemetry, case)
    error = assert_answered(exception, case)
    assert (error.status, error.vendor) == (case.reply.status, case.vendor)
    assert error.category == span.attributes["errenvelope.category"]


@each_way(FAILED_STREAMS)
def test_a_failed_stream(server, telemetry, case, way):
    exception, [span] = compared(server, telemetry, case, way)
    assert (span.kind, span.status.status_code) == (SpanKind.INTERNAL, StatusCode.ERROR)
    assert span.attributes["errenvelope.in_stream"] is True
    assert span.parent.span_id in [client.context.span_id for client in telemetry.spans()]
    assert_recorded(span, telemetry, case)
    if case.raises and case.keeps_code:
        assert assert_answered(exception, case).vendor == case.vendor


@each_way(BROKEN_STREAMS)
def test_a_stream_that_breaks_off(server, telemetry, case, way):
    _, [span] = compared(server, telemetry, case, way)
    assert (span.kind, span.status.status_code) == (SpanKind.INTERNAL, StatusCode.ERROR)
    assert_recorded(span, telemetry, case)


@each_way(HEALTHY_STREAMS)
def test_a_healthy_stream_adds_nothing(server, telemetry, case, way):
    parts, spans = compared(server, telemetry, case._replace(raises=None), way)
    assert (len(parts), spans, telemetry.total("errenvelope.errors")) == (2, [], 0)


RAISED_IN_STREAMS = {
    f"{name} stream": case
    for name, case in FAILED_STREAMS.items()
    if case.raises and case.keeps_code
}


@each_way(FAILED_RESPONSES | RAISED_IN_STREAMS)
def test_error_of_needs_no_instrumentation(server, case, way):
    # With no `hosts` setting, no profile speaks for loopback.
    exception = outcome(server, case, way)
    assert type(exception).__name__ == case.raises, repr(exception)
    error = error_of(exception)
    assert error.vendor in (case.vendor, None)
    assert (error.code, error.retryable) == (case.code, case.retryable)


# One call for each SDK. PyGithub is left out, because its default `retry` would try ten times.
UNANSWERED = ("openai", "anthropic", "litellm to openai", "litellm to anthropic", "google-genai")
UNANSWERED += ("stripe", "slack_sdk", "sendgrid", "twilio", "azure", "elasticsearch", "kubernetes")
UNANSWERED += ("google-cloud-storage", "huggingface_hub", "dynamodb")


@each_way({name: FAILED_RESPONSES[name] for name in UNANSWERED})
def test_error_of_is_none_when_nobody_answered(closed_port, case, way):
    with pytest.raises(Exception, match=r"(?i)connect|timed out") as raised:
        asyncio.run(case.call(closed_port, way))
    assert error_of(raised.value) is None


@pytest.mark.parametrize("way", cases.BOTH)
@pytest.mark.parametrize("plugin", [None, OpenTelemetrySpan], ids=["native", "plugin"])
def test_azure_with_its_own_tracing(server, telemetry, request, plugin, way):
    azure_settings.tracing_enabled = True
    azure_settings.tracing_implementation = plugin
    request.addfinalizer(azure_settings.tracing_enabled.unset_value)
    request.addfinalizer(azure_settings.tracing_implementation.unset_value)
    _, [span] = compared(server, telemetry, cases.AZURE, way)
    assert span.kind is SpanKind.CLIENT
    assert "azure" in span.instrumentation_scope.name
    assert_recorded(span, telemetry, cases.AZURE)


@pytest.mark.parametrize("way", cases.BOTH)
def test_a_success_after_botocores_own_retry_has_no_stale_code(server, telemetry, way):
    case = FAILED_RESPONSES["dynamodb"]._replace(
        call=partial(cases.dynamodb, attempts=2),
        reply=[cases.DYNAMODB_400, Reply(200, {"TableNames": []})],
        raises=None,
    )
    _, spans = compared(server, telemetry, case, way)
    assert list(map(ours, spans)) == [{"http.request.resend_count": 1}]
    assert telemetry.total("errenvelope.errors") == 1
