"""Adapts to ddtrace's OpenTelemetry bridge, whose spans have no scope or readable attributes.

The bridge also replaces OpenTelemetry's context with one that differs in three ways:

- It keeps only the active span and the baggage, so nothing can suppress instrumentation.
- `detach` does nothing. A span stays active until it ends, so we must not attach or keep one open.
- Each `get_current_span()` returns a new wrapper around Datadog's span.

https://github.com/DataDog/dd-trace-py/blob/main/ddtrace/internal/opentelemetry/context.py
"""

from __future__ import annotations

from opentelemetry import context
from opentelemetry.trace import Span

from . import attributes

#: True if the bridge supplies the context. OpenTelemetry chooses one as it is imported.
OWNS_CONTEXT = context.get_current() is not context.get_current()

_VERDICT = (attributes.CODE, attributes.REQUEST_ID, attributes.RETRYABLE, attributes.RETRY_AFTER_MS)


def is_call_span(span: Span, library: str) -> bool | None:
    """Return whether an instrumentor made the span for a call, or None if it is not ddtrace's."""
    if (inner := getattr(span, "_ddspan", None)) is None:
        return None
    # The stock instrumentors set one of the first three. ddtrace's own integrations set the last.
    is_stock = any(map(inner.get_tag, ("http.url", "url.full", "rpc.system")))
    return is_stock or bool(inner.get_tag("component") == library)


def erase_verdict(span: Span) -> None:
    """Remove our attributes from a span. Datadog's spans allow that, unlike OpenTelemetry's."""
    inner = getattr(span, "_ddspan", None)
    if inner is not None and inner.get_tag(attributes.CATEGORY) and hasattr(inner, "remove_tag"):
        for key in (*inner.get_tags(), *inner.get_metrics()):
            if key in _VERDICT or key.startswith("errenvelope."):
                inner.remove_tag(key)
