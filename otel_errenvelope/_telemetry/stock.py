"""Finds the span that a stock instrumentor, one of OpenTelemetry's own, made for a request."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from importlib import import_module
from weakref import WeakKeyDictionary

from opentelemetry.trace import INVALID_SPAN, Span, SpanKind, get_current_span

from .._client_interface import Library
from .._model import Request
from .._patching import restore
from . import datadog
from .contrib import (
    BaseInstrumentor,
    is_http_instrumentation_enabled,
    is_instrumentation_enabled,
    suppress_http_instrumentation,
)

#: An HTTP span that a vendor's SDK made in place of the stock span, and did not make current.
sdk_span: ContextVar[Span | None] = ContextVar("otel_errenvelope_sdk_span", default=None)

_is_beneath_excluded: ContextVar[bool] = ContextVar("otel_errenvelope_excluded", default=False)
# Each span that also covers a redirect, with a function that recognizes the next hop's request.
_redirected: WeakKeyDictionary[Span, Callable[[Request], bool]] = WeakKeyDictionary()


def instrumentor_of(library: Library) -> BaseInstrumentor | None:
    """Import the stock instrumentor. Return None if its version does not know `library`."""
    found = getattr(import_module(library.stock_module), library.stock_class, None)
    return None if found is None else found()


def span_of(library: Library, request: Request, earlier: Span | None = None) -> Span | None:
    """Return the span that should get the verdict on `request`.

    Return `INVALID_SPAN` if the call should only be counted, and None if it is not traced at all.
    Pass `earlier` to check the span that was current as the request went through `library`.
    """
    span = earlier or get_current_span()
    # Only the SDK's recording spans say which instrumentation made them.
    scope = getattr(span, "instrumentation_scope", None)
    if (
        scope is not None
        and _is_stock_scope(scope.name, library.stock_package)
        and (not library.propagates or _is_propagated(span, request) or _has_url_of(span, request))
    ):
        return span
    if not is_instrumentation_enabled():
        return None  # This is an exporter's own traffic.
    own = sdk_span.get()
    if own is not None and (_is_propagated(own, request) or not _uses_traceparent()):
        return own
    if scope is not None or _is_skipped(library, request):
        return None
    if span.is_recording() and _is_unscoped_span_of(span, library, request):
        # ddtrace's own span for httpx encloses the stock spans, which have the verdicts.
        encloses_stock = earlier and not library.span_covers_resends and is_on(library)
        return INVALID_SPAN if encloses_stock else span
    return INVALID_SPAN if _is_counted(span, library, request) else None


def current_span_of(library: Library) -> Span | None:
    """Return the current span if it is recording and `library`'s stock instrumentor made it."""
    span = get_current_span()
    scope = getattr(span, "instrumentation_scope", None)
    is_stock = scope is not None and _is_stock_scope(scope.name, library.stock_package)
    return span if is_stock and span.is_recording() else None


def is_on(library: Library) -> bool:
    """Return whether `library`'s stock instrumentor is on, without importing it."""
    instrumentor = instrumentor_of(library) if library.stock_module in sys.modules else None
    return instrumentor is not None and bool(instrumentor.is_instrumented_by_opentelemetry)


def is_disabled(entry_point: str) -> bool:
    """Return whether `OTEL_PYTHON_DISABLED_INSTRUMENTATIONS` covers this instrumentor."""
    names = os.environ.get("OTEL_PYTHON_DISABLED_INSTRUMENTATIONS", "").split(",")
    return any(name.strip() in (entry_point, "*") for name in names)


def has_exclusions(library: Library) -> bool:
    """Return whether an `EXCLUDED_URLS` variable that applies to `library` is set."""
    variables = (f"OTEL_PYTHON_{library.excluded_urls}_EXCLUDED_URLS", "OTEL_PYTHON_EXCLUDED_URLS")
    return any(map(os.environ.get, variables))


def is_excluded(library: Library, request: Request) -> bool:
    """Return whether an `EXCLUDED_URLS` variable keeps `request` out of `library`'s traces."""
    if not has_exclusions(library):
        return False
    # Every stock instrumentor brings this module, and we get here only if one is imported.
    from opentelemetry.util.http import get_excluded_urls

    return get_excluded_urls(library.excluded_urls).url_disabled(str(request.url))


@contextmanager
def keeping_excluded() -> Iterator[None]:
    """Keep lower libraries from tracing a request that the user excluded for an upper library.

    Otherwise a URL that is excluded for requests would come back as a span of the urllib3
    instrumentor that `instrument()` switched on.
    """
    if datadog.OWNS_CONTEXT:  # Suppression has no effect, so every request would look excluded.
        yield
        return
    token = _is_beneath_excluded.set(True)
    try:
        with suppress_http_instrumentation():
            yield
    finally:
        restore(_is_beneath_excluded, token)


def note_redirect(span: Span, is_next_hop: Callable[[Request], bool]) -> None:
    """Make `span_of` accept `span` for the request that follows a redirect."""
    _redirected[span] = is_next_hop


def was_redirected(span: Span) -> bool:
    """Return whether `span` is recording and `note_redirect` was called for it."""
    return bool(_redirected) and span.is_recording() and span in _redirected


@lru_cache(maxsize=256)  # Without it, a success costs more than `benchmarks.bytecodes` allows.
def _is_stock_scope(scope: str, package: str) -> bool:
    """Return whether the instrumentation scope `scope` is that of the stock `package`."""
    # botocore's instrumentor has a scope for each service, under the name of its module.
    return f"{scope}.".startswith(f"opentelemetry.instrumentation.{package}.")


def _has_url_of(span: Span, request: Request) -> bool:
    """Return whether `span` records the URL of `request`, or was redirected to it.

    Hooks and auth handlers make calls of their own while another call's span is current.
    """
    if not is_instrumentation_enabled():
        return False
    if span in _redirected and _redirected[span](request):
        return True
    attributes: Mapping[str, object] = getattr(span, "attributes", {})
    recorded = attributes.get("url.full") or attributes.get("http.url")
    url = str(request.url).partition("#")[0]
    return str(recorded).partition("#")[0] in (url, _as_recorded(url))


def _as_recorded(url: str) -> str:
    """Redact a URL as the stock instrumentors do. `redact_url` came with 0.56b0."""
    helpers = import_module("opentelemetry.util.http")
    return str(getattr(helpers, "redact_url", helpers.remove_url_credentials)(url))


def _is_skipped(library: Library, request: Request) -> bool:
    """Return True if the stock instrumentor is not imported, or plainly made no span."""
    if library.stock_module not in sys.modules or _is_beneath_excluded.get():
        return True
    if library.suppresses and not datadog.OWNS_CONTEXT:
        return bool(is_http_instrumentation_enabled())
    return not is_http_instrumentation_enabled() or is_excluded(library, request)


def _is_unscoped_span_of(span: Span, library: Library, request: Request) -> bool:
    """Return whether a span without a scope, such as ddtrace's, was made for `request`."""
    is_client = getattr(span, "kind", "client") in ("client", SpanKind.CLIENT)
    is_call_span = datadog.is_call_span(span, library.name)
    if not is_client or is_call_span is False:
        return False  # An application can put the id of its own span in a request.
    if _is_propagated(span, request):
        return True
    return bool(is_call_span) and not library.propagates and is_on(library)


def _is_counted(span: Span, library: Library, request: Request) -> bool:
    """Return whether the stock instrumentor handled a request that has no span to write on.

    That happens if the span is sampled out, if no SDK is set up, or if ddtrace's span has ended.
    """
    if library.propagates and span.get_span_context().is_valid and _uses_traceparent():
        return _is_propagated(span, request) or (datadog.OWNS_CONTEXT and is_on(library))
    return is_on(library)


def _is_propagated(span: Span, request: Request) -> bool:
    """Return whether a header has the span's id, as W3C's, B3's, X-Ray's and Jaeger's all do."""
    span_id = f"{span.get_span_context().span_id:016x}"
    if f"-{span_id}-" in str(request.headers.get("traceparent")):
        return True
    return span.is_recording() and any(span_id in str(pair[1]) for pair in request.headers.items())


def _uses_traceparent() -> bool:
    """Return whether the global propagator writes W3C's `traceparent` header."""
    # Importing this module loads the propagators, and raises if one of them is missing.
    from opentelemetry.propagate import get_global_textmap

    return "traceparent" in get_global_textmap().fields
