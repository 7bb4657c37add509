"""Imports what we use of `opentelemetry-instrumentation`, or stand-ins if that is missing.

Every stock instrumentor brings that package. We cannot require it ourselves, because it pins the
version of OpenTelemetry's API (see pyproject.toml). Without it no call is traced, but decoding,
retries and the command line still work.
"""

from __future__ import annotations

from contextlib import nullcontext
from typing import TYPE_CHECKING

__all__ = [
    "BaseInstrumentor",
    "is_http_instrumentation_enabled",
    "is_instrumentation_enabled",
    "suppress_http_instrumentation",
]

try:
    from opentelemetry.instrumentation.instrumentor import (  # type: ignore[attr-defined]
        BaseInstrumentor,
    )
    from opentelemetry.instrumentation.utils import (
        is_http_instrumentation_enabled,
        is_instrumentation_enabled,
        suppress_http_instrumentation,
    )
except Exception:
    # It is absent or cannot be imported: OpenTelemetry raises ValueError here when OTEL_PROPAGATORS
    # names a propagator that is not installed. `doctor` has to run in order to say so.
    if not TYPE_CHECKING:

        class BaseInstrumentor:
            """Behaves like OpenTelemetry's: one instance for each class, switched on once."""

            _instance = None
            is_instrumented_by_opentelemetry = False

            def __new__(cls):
                if cls._instance is None:
                    cls._instance = super().__new__(cls)
                return cls._instance

            def instrument(self, **settings):
                if not self.is_instrumented_by_opentelemetry:
                    self._instrument(**settings)
                    self.is_instrumented_by_opentelemetry = True

            def uninstrument(self, **settings):
                if self.is_instrumented_by_opentelemetry:
                    self._uninstrument(**settings)
                    self.is_instrumented_by_opentelemetry = False

        def is_instrumentation_enabled():
            """Return True, since nothing can suppress instrumentation without that package."""
            return True

        is_http_instrumentation_enabled = is_instrumentation_enabled
        suppress_http_instrumentation = nullcontext
