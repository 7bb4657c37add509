"""Names the installed products that need a step from docs/deploying.md.

Only package metadata and variables are read: importing one of these products can make it dial out.
Each finding is a warning, because `doctor` cannot see whether the application has taken the step.
"""

from __future__ import annotations

import os
from collections.abc import Iterator

from . import packages
from .findings import Finding

_BRIDGE = "DD_TRACE_OTEL_ENABLED"
_METRICS = "OTEL_METRICS_EXPORTER"
# For each package, what goes wrong and the remedy.
_ADVICE = {
    "azure-monitor-opentelemetry": (
        "configure_azure_monitor() does not load this package",
        "call otel_errenvelope.instrument() after it",
    ),
    "logfire": (
        "its scrubber replaces the category authentication, and codes such as invalid_api_key",
        "pass logfire.configure() a scrubbing callback that keeps them, and then call instrument()",
    ),
    "sentry-sdk": (
        "Sentry's own spans are not OpenTelemetry's, and get no attributes",
        "call instrument(log_errors=True), and give sentry_sdk.init() a LoggingIntegration",
    ),
}


def check() -> Iterator[Finding]:
    """Yield a warning for each installed product, such as Sentry, that needs a set-up step."""
    for subject, text, remedy in _advice_for_installed():
        yield Finding("warning", subject, text, f"{remedy} (see docs/deploying.md)")


def tracer_in_place_of_sdk() -> str | None:
    """Return the name of a product with which this package works without OpenTelemetry's SDK."""
    if packages.version("ddtrace") and _is_bridge_on():
        return "ddtrace"
    return "Sentry" if packages.version("sentry-sdk") else None


def _advice_for_installed() -> Iterator[tuple[str, str, str]]:
    """Yield (product, what goes wrong, remedy) for each installed product that needs a step."""
    for package in filter(packages.version, _ADVICE):
        yield package, *_ADVICE[package]
    if packages.version("ddtrace"):
        remedy = "call instrument(), and switch off ddtrace's own HTTP spans with DD_PATCH_MODULES"
        if _is_bridge_on():
            yield "ddtrace", "its bridge is on, but ddtrace-run does not load this package", remedy
        else:
            text = "its spans get attributes only through its OpenTelemetry bridge, which is off"
            yield "ddtrace", text, f"set {_BRIDGE}=true, {remedy}"
    if packages.version("gunicorn") and _may_use_prometheus():
        text = "the Prometheus exporter serves one process, so a scrape misses the workers' metrics"
        yield "gunicorn", text, f"push them over OTLP, with {_METRICS}=otlp"


def _is_bridge_on() -> bool:
    """Return True if ddtrace's OpenTelemetry bridge is switched on."""
    return os.environ.get(_BRIDGE, "").lower() in ("true", "1")


def _may_use_prometheus() -> bool:
    """Return True if OTEL_METRICS_EXPORTER names Prometheus, or is unset and that is installed."""
    if names := os.environ.get(_METRICS):
        return "prometheus" in map(str.strip, names.split(","))
    return bool(packages.version("opentelemetry-exporter-prometheus"))
