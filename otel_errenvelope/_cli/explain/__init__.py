"""Runs `otel-errenvelope explain`, which decodes a saved response and shows its verdict."""

from __future__ import annotations

import re
import sys
from argparse import Namespace
from contextlib import suppress

from ... import _url
from ..._config import PREFIX, Settings
from ..._decoding import responses
from ..._decoding.bodies import documents
from ..._model import Body, Category, Cause, DecodedError, VendorError
from ..._profiles.patterns import HostPattern, any_glob, host_keys
from ..._profiles.registry import Registry
from ..._telemetry import attributes
from ..._text import masked
from ..output import BadInput, Report, columns, settings_with
from ..profiles import profile_named
from . import pasted, recordings, saved_responses
from .redaction import redacted
from .saved_responses import SavedResponse

_MAX_BYTES = 512 << 20
# Parts of the names in https://github.com/chromium/chromium/blob/main/net/base/net_error_list.h.
# The first pattern that matches gives the cause.
_BROWSER_CAUSES: dict[str, Cause] = {
    "ERR_NAME_(NOT_RESOLVED|RESOLUTION)": "dns",
    "ERR_CONNECTION_REFUSED": "refused",
    "ERR_CONNECTION_TIMED_OUT": "connect_timeout",
    "ERR_TIMED_OUT": "timeout",
    "ERR_CONNECTION_(RESET|CLOSED)|ERR_EMPTY_RESPONSE": "disconnected",
    "ERR_INCOMPLETE_CHUNKED_ENCODING|ERR_CONTENT_LENGTH_MISMATCH": "disconnected",
    "ERR_CERT_": "certificate",
    "ERR_SSL_": "tls",
}


def run(arguments: Namespace) -> Report:
    """Explain the response or recording in the input. The exit code is 1 if it has no error."""
    settings = settings_with(arguments.profiles)
    if arguments.status is not None and not 100 <= arguments.status <= 999:
        raise BadInput(f"--status {arguments.status} is no HTTP status")
    if arguments.url is not None and not _url.split(arguments.url).host:
        raise BadInput("--url has no host; write it like https://api.example.com/v1/things")
    data = _read_input(arguments.file)
    if recording := recordings.read(pasted.text_of(data)):
        return _explain_recording(settings, recording, arguments)
    response = saved_responses.parse(data, arguments.status)
    status = arguments.status or response.status
    if status is None:
        found = "has no status line" if data.strip() else "is empty"
        raise BadInput(f"the input {found}; save it with `curl -i`, or give --status for a body")
    url = arguments.url or response.url
    urls = [url] if arguments.vendor is None else _map_to_vendor(settings, arguments.vendor, url)
    verdicts = [
        _decode(settings, response._replace(status=status, url=each, method=method))
        for method in (["GET", None] if response.is_probably_get else [response.method])
        for each in urls
    ]
    # The method or the path may be a guess. Prefer a guess that finds an error, or else a doubt.
    decoded, doubt = max(verdicts, key=lambda verdict: (bool(verdict[0]), bool(verdict[1])))
    if decoded is None:
        report = Report({"status": status, "is_error": False}, [f"{status} is no error."], 1)
    else:
        decoded = decoded._replace(error=redacted(decoded.error, response))
        report = _report_error(decoded, settings.capture_message)
    hints = [doubt]
    if response.is_followed:
        hints.append("another response follows this one; save each in a file of its own")
    if arguments.vendor is None and not (decoded and decoded.error.vendor):
        if url:
            hints.append(_why_no_profile(settings.registry, url))
        elif decoded is None:
            hints.append("some vendors fail inside a 2xx; --url or --vendor picks their profile")
    return _with_hints(report, *hints)


def _explain_recording(
    settings: Settings, recording: recordings.Recording, arguments: Namespace
) -> Report:
    """Report each failed entry of a HAR file or VCR cassette, and count the failures."""
    if arguments.vendor is not None:
        for url in {_url.without_query(entry.url or "") for entry in recording.entries}:
            _map_to_vendor(settings, arguments.vendor, url)
    failed, lines, unjudged = [], [], []
    for number, entry in enumerate(recording.entries, 1):
        if re.match("(?i)(?:data|blob|about|file|[a-z-]+-extension):", entry.url or ""):
            continue  # A browser makes no HTTP request for these schemes.
        decoded, doubt = _decode(settings, entry) if entry.status else (None, None)
        if entry.status and decoded is None and _cause_from_browser(entry) is None:
            unjudged += [str(number)] if doubt else []
            continue
        if decoded is None:
            report = _report_transport_failure(settings, entry)
        else:
            decoded = decoded._replace(error=redacted(decoded.error, entry))
            report = _with_hints(_report_error(decoded, settings.capture_message), doubt)
        assert isinstance(report.data, dict)
        url = _url.loggable(entry.url or "")
        failed.append({"entry": number, "method": entry.method, "url": url, **report.data})
        lines += [f"entry {number}: {' '.join(filter(None, [entry.method, url]))}"]
        lines += [*(f"  {line}".rstrip() for line in report.lines), ""]
    total = len(recording.entries)
    lines.append(f"Failed: {len(failed)} of {total} in this {recording.kind}.")
    data = {"is_error": bool(failed), "total": total, "entries": failed}
    hints = [
        f"--{option} was not used, for each entry has its own"
        for option in ("status", "url")
        if getattr(arguments, option) is not None
    ]
    if unjudged:
        numbers = ", ".join(unjudged)
        hints.append(f"a 2xx may hold a failure, but no readable body is in entry {numbers}")
    return _with_hints(Report(data, lines, 0 if failed else 1), *hints)


def _decode(settings: Settings, response: SavedResponse) -> tuple[DecodedError | None, str | None]:
    """Decode `response` as for a span. Return its error, if any, and any reason to doubt that."""
    head = responses.head_of(
        settings,
        response.method,
        response.url or "",
        lambda: response.request_headers,
        response.status or 0,
        response.headers,
    )
    if not (head.may_be_error or head.is_stream):
        return None, None
    # Browsers and `curl --compressed` decompress the body but keep the Content-Encoding header.
    text = response.body.decode("utf-8", "replace")
    body = Body(response.body, is_decompressed="\N{REPLACEMENT CHARACTER}" not in text)
    decoded = responses.decode_body(head, body)
    return decoded, _reason_to_doubt(head, body, text.strip(), decoded)


def _reason_to_doubt(
    head: responses.Head, body: Body, text: str, decoded: DecodedError | None
) -> str | None:
    """Return a hint if the saved body is missing, too large, damaged, or has no code or message."""
    consequence = "so the verdict rests on the status and headers alone, and the body may change it"
    if not text:
        has_none = head.declared_length == 0 or head.status in (204, 205, 304)
        return None if has_none else f"the body is missing, {consequence}"
    if head.is_stream:
        return None
    limit = head.limit if head.batch is None else len(body.data) + head.limit
    problem = documents.parse(body, {} if body.is_decompressed else head.headers, limit)[1]
    if problem == "too_large" and head.batch is None:
        return f"the body is too large for {PREFIX}MAX_BODY_BYTES ({head.limit}), {consequence}"
    if text.startswith(("{", "[")) and (fault := pasted.json_fault(text)):
        effect = (
            consequence if problem else "which may change the verdict if an editor put it there"
        )
        return f"the body {fault}, {effect}"
    if problem and decoded and decoded.undecoded:
        return "the body cannot be read as JSON or XML; if it was sent as either, save it again"
    if decoded and text.startswith("{") and not (decoded.error.code or decoded.error.message):
        return "no code or message was found in the body; is another record around it?"
    return None


def _cause_from_browser(entry: SavedResponse) -> Cause | None:
    """Return the cause for a HAR entry's Chromium error, such as `dns`, or `None` if unknown."""
    found = (cause for name, cause in _BROWSER_CAUSES.items() if re.search(name, entry.failure))
    return next(found, None)


def _report_transport_failure(settings: Settings, entry: SavedResponse) -> Report:
    """Report a recorded call that got no response, or whose body broke off."""
    named = re.search(r"\b(?:net::ERR|NS)_[A-Z0-9_]{1,60}", entry.failure)
    reason, cause = named[0] if named else "the file gives no reason", _cause_from_browser(entry)
    rule = f"{'the body broke off' if entry.status else 'no response came'} ({reason})"
    if cause is None:
        rule += "; it may have been cancelled, blocked by the browser, or lost on the network"
        data = {"status": 0, "is_error": True, "retryable": None, "rule": rule, "message": None}
        rows = [("status", 0), ("verdict", "unknown"), ("rule", rule)]
        return Report({**data, "attributes": {}}, columns(rows))
    url = entry.url or ""
    profile = settings.registry.origin(url).profile(url)
    error = VendorError(
        status=entry.status or 0,
        vendor=profile.name if profile else None,
        retryable=cause != "certificate",
        category=Category.UNAVAILABLE,
        cause=cause,
    )
    return _report_error(DecodedError(error, rule), capture_message=False)


def _map_to_vendor(settings: Settings, name: str, url: str | None) -> list[str]:
    """Register the profile `name` for `url`, as for a gateway, and return the URLs to decode with.

    If `url` has no path, the list also has a URL for each route where a 2xx may hide a failure.
    """
    profile = profile_named(settings.registry, name)
    url = url or "https://vendor.invalid"
    host, port, path = _url.split(url)
    settings.registry.add_gateway(HostPattern(host, port, path.rstrip("/")), profile.name)
    if path != "/":
        return [url]
    # A 2xx is only examined on the routes that the profile lists, so try each of them.
    routes = [route for rule in profile.success_errors for route in rule.routes]
    routes += [route for batch in profile.batches for route in batch.routes]
    origin = url.partition("?")[0].rstrip("/")
    return [url, *(f"{origin}/{route.path.lstrip('/*').replace('*', 'x')}" for route in routes)]


def _why_no_profile(registry: Registry, url: str) -> str | None:
    """Return a hint if `url` has no profile, but is a vendor's name or lacks a profile's path."""
    if registry.origin(url).profile(url) is not None:
        return None
    host, port, _ = _url.split(url)
    if "." not in host:
        with suppress(ValueError):
            name = registry.resolve(host).name
            return f"--url takes a URL, so no profile was used; try --vendor {name}"
    for profile in filter(None, map(registry.get, registry.names())):
        near = [
            str(pattern)
            for pattern in profile.hosts
            if pattern.prefix and pattern.host in host_keys(host) and pattern.port in (None, port)
        ]
        if near and not any_glob(profile.except_hosts, host):
            return (
                f"profile {profile.name} was not used, for it covers only {' and '.join(near)}; "
                f"give the whole URL, or --vendor {profile.name}"
            )
    return None


def _with_hints(report: Report, *possible: str | None) -> Report:
    """Return `report` with the hints that are not `None` added to its text and its JSON."""
    hints = list(filter(None, possible))
    if not hints:
        return report
    assert isinstance(report.data, dict)
    lines = [*report.lines, "", *(f"hint: {hint}" for hint in hints)]
    return Report({**report.data, "hint": "; ".join(hints)}, lines, report.exit_code)


def _read_input(file: str | None) -> bytes:
    """Read up to 512 MB of `file`, or of standard input if `file` is `None` or `-`."""
    if file is None and sys.stdin.isatty():
        raise BadInput(
            "give a FILE, or pipe a response in: curl -si URL | otel-errenvelope explain"
        )
    if file is None or file == "-":
        return sys.stdin.buffer.read(_MAX_BYTES)
    try:
        with open(file, "rb") as stream:
            return stream.read(_MAX_BYTES)
    except OSError as error:
        raise BadInput(f"{file}: {error.strerror}") from None


def _report_error(decoded: DecodedError, capture_message: bool) -> Report:
    """Report a decoded error: its status, verdict, rule, message and span attributes."""
    error = decoded.error
    found = attributes.of_error(decoded, capture_message)
    message = masked(error.message) if error.message else None
    verdict = "retryable" if error.retryable else "not retryable"
    if error.retryable and error.retry_after is not None:
        verdict += f" after {error.retry_after:g} s"
    rows = [
        ("status", error.status),
        ("verdict", f"{verdict} ({error.category})"),
        ("rule", decoded.rule),
        *([("message", message)] if message else []),
    ]
    data = {
        "status": error.status,
        "is_error": True,
        "retryable": error.retryable,
        "rule": decoded.rule,
        "message": message,
        "attributes": found,
    }
    return Report(data, [*columns(rows), "", "span attributes", *columns([*found.items()], "  ")])
