"""Runs `otel-errenvelope doctor`, which finds out why spans lack `error.code`."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator

from ... import _config, _url
from ..output import Report, columns
from . import clients, config_file, packages, probe, sdks, setups, startup, variables
from .findings import Finding


def run(arguments: Namespace) -> Report:
    """Run every check, and report the findings and the settings. Exit with 1 on a problem."""
    complaints: list[str] = []
    file = config_file.read()
    keywords = file.keywords
    try:
        settings = _config.load(keywords, complaints.append)
    except (TypeError, ValueError) as error:
        complaints.append(f"{config_file.SECTION}: {error}. So none of the file's settings is used")
        keywords, settings = {}, _config.load({}, complaints.append)
    with config_file.switching_on(file.switched_on):
        result = probe.run(clients.traceable()) if packages.can_trace() else None
        findings = [
            *packages.check(setups.tracer_in_place_of_sdk()),
            *startup.check(result),
            *clients.check(result),
            *sdks.check(),
        ]
    findings += [
        *setups.check(),
        *file.findings,
        *variables.check(settings, keywords),
        *_check_store(settings.retry_store),
        *(
            Finding("problem", "settings", complaint, "correct or remove what this names")
            for complaint in dict.fromkeys(complaints)
        ),
    ]
    values = _printable(settings)
    problems = sum(finding.level == "problem" for finding in findings)
    rows: list[tuple[str, str, str]] = []
    for finding in findings:
        rows.append((finding.level, finding.subject, finding.text))
        if finding.remedy:
            rows.append(("", "", f"remedy: {finding.remedy}"))
    lines = [
        *columns(rows),
        "",
        f"settings from {config_file.VARIABLE} and the environment"
        if keywords
        else "settings from the environment",
        *columns([*values.items()], "  "),
        "",
        _conclusion(problems, sum(finding.level == "warning" for finding in findings)),
    ]
    data = {"ok": not problems, "findings": [f._asdict() for f in findings], "settings": values}
    return Report(data, lines, 1 if problems else 0)


def _conclusion(problems: int, warnings: int) -> str:
    """Return the report's last line, given the numbers of problems and warnings."""
    if problems:
        return f"Problems: {problems}."
    if warnings:
        return f"Warnings: {warnings}. No problem found otherwise."
    return (
        "No problem found. If a span still lacks error.code, save that response with "
        "`curl -i` and run `otel-errenvelope explain` on it."
    )


def _check_store(url: str | None) -> Iterator[Finding]:
    """Yield whether the Redis retry store at `url` works, if one is configured."""
    if url is None:
        return
    from ..._retry import store

    if problem := store.check(url):
        remedy = f"fix that, or unset {_config.PREFIX}RETRY_STORE for a budget in each process"
        yield Finding("problem", "retry store", f"{_url.shown_store_url(url)}: {problem}", remedy)
    else:
        yield Finding("ok", "retry store", f"{_url.shown_store_url(url)} answers")


def _printable(settings: _config.Settings) -> dict[str, object]:
    """Return the settings as JSON data, without the retry store's password."""
    values = {name: getattr(settings, name) for name in _config.NAMES}
    values["hosts"] = [f"{host}={vendor}" for host, vendor in settings.hosts]
    values["retry_store"] = settings.retry_store and _url.shown_store_url(settings.retry_store)
    return {
        name: [str(item) for item in value] if isinstance(value, tuple) else value
        for name, value in values.items()
    }
