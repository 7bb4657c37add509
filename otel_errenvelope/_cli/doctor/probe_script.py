"""Runs in the process that probe.py starts, and prints its findings as one line of JSON.

Nothing may reach the user's backend, whatever their distro does. So the exporters are switched
off, the global providers are ours before the distro can set its own, and no socket may dial
anything but doctor's server.
"""

from __future__ import annotations

import json
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module, metadata
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

_HOST = "127.0.0.1"
_OTLP = {"grpc": "otlp_proto_grpc", "http/protobuf": "otlp_proto_http"}
_SIGNALS = ("traces", "metrics", "logs")


def main(port: int, path: list[str], clients: list[tuple[str, str, str]]) -> dict[str, object]:
    """Start auto-instrumentation, call the server on `port` with each client, and return results.

    `path` becomes `sys.path`. A client is its name and its stock instrumentor's module and class.
    """
    sys.path[:] = path
    sys.addaudithook(partial(_refuse_other_addresses, port))
    start_up_log, our_log = (
        _LogCollector("opentelemetry.instrumentation"),
        _LogCollector("otel_errenvelope"),
    )
    errors: list[str] = []
    calls = {}
    with suppress(Exception):  # the same fault will stop the start-up below, which reports it
        _apply_distro_defaults()
    exporters = [exporter for signal in _SIGNALS for exporter in _exporters(signal)]
    os.environ.update({f"OTEL_{signal.upper()}_EXPORTER": "none" for signal in _SIGNALS})
    try:
        spans = _set_memory_providers()
        # `opentelemetry-instrument` has Python import this module before the application.
        import_module("opentelemetry.instrumentation.auto_instrumentation.sitecustomize")
    except Exception as error:
        errors.append(_describe(error))
    else:
        errors += dict.fromkeys(_describe(error) for error in start_up_log.exceptions())
        # The warnings at start-up matter too: they say which library could not be hooked.
        for name, module, class_name in clients:
            calls[name] = _make_call(name, module, class_name, f"http://{_HOST}:{port}", spans)
            calls[name]["warnings"] = our_log.first_lines()
    return {"errors": errors, "exporters": exporters, "calls": calls}


def _refuse_other_addresses(port: int, event: str, arguments: tuple[object, ...]) -> None:
    """Raise at any connection or name look-up that is not for doctor's server.

    This is an audit hook. Without it, a resource detector could ask a cloud's metadata service.
    """
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        is_allowed = arguments[1] in (None, (_HOST, port))
    elif event.startswith(("socket.getaddrinfo", "socket.gethostby")):
        is_allowed = arguments[0] in (_HOST, _HOST.encode())
    else:
        return
    # Windows builds the socket pair of an event loop from a connection over loopback.
    if not is_allowed and not (sys.platform == "win32" and _is_loopback(arguments[-1])):
        raise OSError("doctor's test makes no connection but to its own server")


def _is_loopback(address: object) -> bool:
    return isinstance(address, tuple) and address[0] == _HOST


class _LogCollector(logging.Handler):
    """Collects a logger's warnings, and keeps them from handlers that a distro adds."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.WARNING)
        self._records: list[logging.LogRecord] = []
        logger = logging.getLogger(name)
        logger.addHandler(self)
        logger.propagate = False

    def emit(self, record: logging.LogRecord) -> None:
        self._records.append(record)

    def first_lines(self) -> list[str]:
        return [record.getMessage().partition("\n")[0] for record in self._records]

    def exceptions(self) -> list[BaseException]:
        """Return the exceptions that stopped auto-instrumentation, which only logs them."""
        return [
            record.exc_info[1]
            for record in self._records
            if record.exc_info and record.exc_info[1] and "auto initialize" in record.getMessage()
        ]


def _apply_distro_defaults() -> None:
    """Let the distro put its default exporters in the environment."""
    wanted = os.environ.get("OTEL_PYTHON_DISTRO")
    for entry in metadata.entry_points(group="opentelemetry_distro"):
        if wanted in (None, entry.name):
            entry.load()().configure()
            return


def _exporters(signal: str) -> Iterator[tuple[str, str, str | None]]:
    """Import each exporter that the SDK would use, and yield its signal, name and error."""
    prefix = "OTEL_EXPORTER_OTLP"
    protocol = os.environ.get(f"{prefix}_{signal.upper()}_PROTOCOL", "").strip()
    protocol = protocol or os.environ.get(f"{prefix}_PROTOCOL", "").strip() or "grpc"
    names = os.environ.get(f"OTEL_{signal.upper()}_EXPORTER", "").strip()
    if names.lower() == "none":
        yield signal, "none", None
        return
    for name in map(str.strip, names.split(",")) if names else ():
        if name == "otlp" and protocol not in _OTLP:
            yield signal, name, f"has no protocol {protocol!r}, only {' and '.join(_OTLP)}"
            continue
        name = _OTLP[protocol] if name == "otlp" else name
        entries = metadata.entry_points(group=f"opentelemetry_{signal}_exporter", name=name)
        try:
            for entry in entries:
                entry.load()
        except Exception as error:
            yield signal, name, f"cannot be imported ({_describe(error)})"
        else:
            yield signal, name, None if entries else "is not installed"


def _set_memory_providers() -> InMemorySpanExporter:
    """Set global providers that export nothing, and return the exporter that collects spans."""
    from opentelemetry import metrics, trace
    from opentelemetry.sdk.trace import TracerProvider, sampling
    from opentelemetry.sdk.trace.export import SimpleSpanProcessor
    from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

    spans = InMemorySpanExporter()
    provider = TracerProvider(sampler=sampling.ALWAYS_ON)
    provider.add_span_processor(SimpleSpanProcessor(spans))
    # Only the first provider of each kind that a process sets takes effect.
    trace.set_tracer_provider(provider)
    metrics.set_meter_provider(metrics.NoOpMeterProvider())
    if trace.get_tracer_provider() is not provider:
        raise RuntimeError("something sets up tracing as Python starts, and would export the test")
    return spans


def _make_call(
    name: str, module: str, class_name: str, url: str, spans: InMemorySpanExporter
) -> dict[str, object]:
    """Call `url` through the client `name`, and return the fields of a `probe.ProbeCall`."""
    spans.clear()
    conflict = error = None
    try:
        from opentelemetry.instrumentation.dependencies import get_dependency_conflicts

        stock = getattr(import_module(module), class_name)()
        conflict = get_dependency_conflicts(stock.instrumentation_dependencies())
        import_module("otel_errenvelope._clients").client_named(name).probe(url)
    except Exception as raised:
        error = _describe(raised)
    attributes = None
    for span in spans.get_finished_spans():
        if span.instrumentation_scope and span.instrumentation_scope.name.startswith(module):
            attributes = {key: str(value) for key, value in (span.attributes or {}).items()}
    return {"attributes": attributes, "conflict": conflict and str(conflict), "error": error}


def _describe(error: BaseException) -> str:
    """Return an exception's type and first line, with any URL's userinfo masked."""
    first_line = re.sub(r"://[^/\s]*@", "://***@", str(error)).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line[:300]}"


if __name__ == "__main__":
    print(f"\n{json.dumps(main(**json.loads(sys.argv[1])))}", flush=True)
    os._exit(0)  # a normal exit would have the distro flush and shut down whatever it has started
