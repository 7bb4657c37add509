"""Checks that a failing call through each client library gets a span with the vendor's code."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import metadata

from ..._client_interface import Library
from ..._clients import LIBRARIES, is_installed
from ..._telemetry.stock import is_disabled
from . import packages, probe
from .findings import Finding, Level
from .packages import DISABLED

_UPGRADE = "upgrade all of OpenTelemetry's packages together"


def traceable() -> list[Library]:
    """Return the libraries that are installed and have a usable stock instrumentor."""
    return [client for client in LIBRARIES.values() if _obstacle(client) is None]


def check(result: probe.ProbeResult | None) -> Iterator[Finding]:
    """Yield a finding for each client library, and a problem if none of them is traced."""
    findings = [_obstacle(client) or _judge_call(client, result) for client in LIBRARIES.values()]
    yield from findings
    if not traceable() and all(finding.level != "problem" for finding in findings):
        remedy = "install the stock instrumentor of the library that your application calls through"
        yield Finding("problem", "clients", "no client library is traced", remedy)


def missing_stock(client: Library) -> str | None:
    """Return the remedy if no stock instrumentor knows `client`, unless the user disabled it."""
    if is_disabled(client.entry_point):
        return None
    if packages.version(client.distribution) is None:
        return packages.install(client.distribution)
    entries = metadata.entry_points(group="opentelemetry_instrumentor", name=client.entry_point)
    return None if entries else _UPGRADE


def _obstacle(client: Library) -> Finding | None:
    """Return why `client` would get no span, if that shows without making a call."""
    name = client.name
    if not is_installed(name):
        return Finding("note", name, "not installed")
    stock_version = packages.version(client.distribution)
    level: Level = "note" if client.is_incidental else "problem"
    if is_disabled(client.entry_point):
        text = f"its stock instrumentor is switched off by {DISABLED}"
        remedy = f"to trace it, take {client.entry_point} off that list"
        if stock_version is None:
            return Finding("note", name, text, f"{remedy}; {packages.install(client.distribution)}")
        return Finding(level, name, text, remedy)
    if stock_version is None:
        otherwise = (
            f", if your application or an SDK calls {name} directly"
            if client.is_incidental
            else f", or, to leave it untraced, add {client.entry_point} to {DISABLED}"
        )
        text = "its stock instrumentor is missing, so its calls get no span"
        return Finding(level, name, text, packages.install(client.distribution) + otherwise)
    if missing_stock(client):
        text = f"{client.distribution} {stock_version} is too old to trace it"
        return Finding("note", name, text, _UPGRADE)
    return None


def _judge_call(client: Library, result: probe.ProbeResult | None) -> Finding:
    """Return a finding on whether the test call through `client` got the expected span."""
    name = client.name
    call = result and result.calls.get(name)
    if not call:
        return Finding("note", name, "not tried", "fix what is named above, and run doctor again")
    stock = f"{client.distribution} {packages.version(client.distribution)}"
    if call.attributes is None:
        if call.conflict:
            text = f"{stock} refuses this version: {call.conflict}"
            level: Level = "note" if client.is_incidental else "problem"
            return Finding(level, name, text, f"use a version of {name} that it takes")
        text = f"a test call got no span{f' ({call.error})' if call.error else ''}"
        return Finding("problem", name, text, f"fix the other problems, or reinstall {stock}")
    if missing := [
        key for key, value in probe.EXPECTED.items() if call.attributes.get(key) != value
    ]:
        logged = "".join(f". {warning}" for warning in call.warnings)
        remedy = (
            "fix the other problems and raise any OTEL_*_LIMIT. If it remains, upgrade "
            f"otel-errenvelope or go back to an earlier {name}"
        )
        text = f"a test call got a span without the right {' or '.join(missing)}{logged}"
        return Finding("problem", name, text, remedy)
    installed = f"{version}, " if (version := packages.version(name)) else ""
    return Finding("ok", name, f"{installed}traced by {stock}; a test call got its error.code")
