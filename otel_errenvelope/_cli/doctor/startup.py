"""Checks that auto-instrumentation starts with the configured exporters and propagators."""

from __future__ import annotations

import os
from collections.abc import Iterator
from importlib import metadata

from . import packages
from .findings import Finding
from .probe import Exporter, ProbeResult

_EXPORTER_PACKAGES = {
    "otlp_proto_grpc": "opentelemetry-exporter-otlp-proto-grpc",
    "otlp_proto_http": "opentelemetry-exporter-otlp-proto-http",
    "prometheus": "opentelemetry-exporter-prometheus",
    "zipkin_json": "opentelemetry-exporter-zipkin-json",
}
_PROPAGATOR_PACKAGES = {
    "b3": "opentelemetry-propagator-b3",
    "b3multi": "opentelemetry-propagator-b3",
    "jaeger": "opentelemetry-propagator-jaeger",
}


def check(result: ProbeResult | None) -> Iterator[Finding]:
    """Yield findings on the propagators, and on the probe's exporters and start-up errors."""
    yield from _propagators()
    if result is None:
        return
    # With no distro the exporters are chosen in code, and with a configuration file, in that file.
    if packages.configurators() and not os.environ.get("OTEL_CONFIG_FILE"):
        yield from map(_exporter, result.exporters)
    for error in result.errors:
        remedy = (
            'pip install "setuptools<81", which this release of OpenTelemetry needs'
            if "pkg_resources" in error
            else "fix the other problems first. `opentelemetry-instrument python -c pass` shows "
            "the whole error"
        )
        yield Finding("problem", "start-up", error, remedy)


def _propagators() -> Iterator[Finding]:
    """Yield a problem for each name in OTEL_PROPAGATORS that is not installed."""
    known = {"", "none", *metadata.entry_points(group="opentelemetry_propagator").names}
    for name in map(str.strip, os.environ.get("OTEL_PROPAGATORS", "").split(",")):
        if name not in known:
            package = _PROPAGATOR_PACKAGES.get(name)
            how = packages.install(package) if package else "install the package that has it"
            text = f"{name} is not installed, which stops all tracing"
            yield Finding("problem", "propagator", text, f"{how}, or change OTEL_PROPAGATORS")


def _exporter(exporter: Exporter) -> Finding:
    """Return a finding on whether a configured exporter can be loaded and exports anything."""
    subject, variable = f"{exporter.signal} exporter", f"OTEL_{exporter.signal.upper()}_EXPORTER"
    if exporter.name == "none" and exporter.signal == "traces":
        remedy = "set it to otlp or console"
        return Finding("problem", subject, f"{variable}=none exports no span", remedy)
    if exporter.error is None:
        return Finding("ok", subject, exporter.name)
    package = _EXPORTER_PACKAGES.get(exporter.name)
    how = packages.install(package) if package else "install the package that has it"
    other = "" if exporter.signal == "traces" else " (`none` will do)"
    protocol = " or OTEL_EXPORTER_OTLP_PROTOCOL" if exporter.name.startswith("otlp") else ""
    text = f"{exporter.name} {exporter.error}, so opentelemetry-instrument traces nothing"
    return Finding("problem", subject, text, f"{how}, or change {variable}{other}{protocol}")
