"""Checks for variables that switch telemetry off or reduce it, and for misspelt settings."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterator
from difflib import get_close_matches

from ... import _config
from ..._clients import LIBRARIES
from .findings import Finding

_EXCLUSIONS = {
    "OTEL_PYTHON_EXCLUDED_URLS",
    *(f"OTEL_PYTHON_{library.excluded_urls}_EXCLUDED_URLS" for library in LIBRARIES.values()),
}


def check(settings: _config.Settings, keywords: Collection[str]) -> Iterator[Finding]:
    """Yield a finding for each variable that reduces telemetry or is misspelt.

    `keywords` names the settings that came from OpenTelemetry's configuration file.
    """
    if _lowercase_value(name := "OTEL_SDK_DISABLED") == "true":
        yield Finding("problem", name, "true switches all telemetry off", "unset it")
    sampler, ratio = (
        _lowercase_value(name := "OTEL_TRACES_SAMPLER"),
        _lowercase_value("OTEL_TRACES_SAMPLER_ARG"),
    )
    remedy = "unset it to keep every trace"
    if sampler.endswith("always_off") or ("ratio" in sampler and ratio and not ratio.strip("0.")):
        yield Finding("problem", name, f"{sampler} keeps no trace that starts here", remedy)
    elif "ratio" in sampler:
        yield Finding("note", name, f"{sampler} keeps only some traces", remedy)
    for name in sorted(_EXCLUSIONS.intersection(os.environ)):
        if value := os.environ[name]:
            remedy = "take a vendor's URL off this list to trace it"
            yield Finding("note", name, f"no span for URLs that match {value}", remedy)
    for name in ("OTEL_ATTRIBUTE_COUNT_LIMIT", "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT"):
        if value := _lowercase_value(name):
            text = f"a span drops its oldest attributes beyond {value}"
            yield Finding("note", name, text, "raise it if attributes are missing")
    if settings.max_body_bytes == 0:
        name = (
            "max_body_bytes" if "max_body_bytes" in keywords else f"{_config.PREFIX}MAX_BODY_BYTES"
        )
        text = "0 reads headers only, and most codes are in the body"
        yield Finding("note", name, text, "unset it")
    yield from _misspelt_prefixes()


def _misspelt_prefixes() -> Iterator[Finding]:
    """Report variables with a misspelt prefix. `_config.load` reports other wrong names."""
    spellings = {
        _letters(variable.removeprefix(left_out)): variable
        for variable in _config.VARIABLES
        for left_out in ("", "OTEL_", "OTEL_PYTHON_")
    }
    for name in sorted(os.environ):
        if name.startswith(_config.PREFIX):
            continue
        # A name with OTEL_PYTHON and then ENVELOPE is meant for us, whatever follows.
        is_for_us = re.match("OTELPYTHON.*ENVELOPE", _letters(name))
        for close in get_close_matches(_letters(name), spellings, 1, 0 if is_for_us else 0.88):
            text = "is no setting, and has no effect"
            yield Finding("problem", name, text, f"did you mean {spellings[close]}?")


def _letters(name: str) -> str:
    """Return only the letters of `name`, in upper case."""
    return re.sub("[^A-Z]", "", name.upper())


def _lowercase_value(variable: str) -> str:
    """Return an environment variable's value, stripped and in lower case, or ""."""
    return os.environ.get(variable, "").strip().lower()
