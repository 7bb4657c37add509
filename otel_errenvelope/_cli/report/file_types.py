"""Recognises files that `report` cannot read by their first bytes, and says what to do instead."""

from __future__ import annotations

import re

#: How many bytes of a file the functions here need.
HEAD_SIZE = 4096

_EXPORTER_ADVICE = "give its file exporter `format: json` and no `compression`"
_ZSTD = rb"\x28\xb5\x2f\xfd"
# With `compression` or `format: proto`, a Collector writes a 4-byte length before each batch.
# https://github.com/open-telemetry/opentelemetry-collector-contrib/tree/main/exporter/fileexporter
_BINARY = {
    rb"...." + _ZSTD: f"It is a Collector's zstd file; {_EXPORTER_ADVICE}.",
    _ZSTD: "It is compressed with zstd; pipe it through zstd -dc.",
    rb"BZh[1-9]1AY&SY": "It is compressed with bzip2; pipe it through bzip2 -dc.",
    rb"\xfd7zXZ\0": "It is compressed with xz; pipe it through xz -dc.",
    rb"PK\x03\x04": "It is a zip archive; unpack it first.",
}
_OTHER = {
    rb"\s*\Z": "It is empty.",
    rb"(\0...)?\n.{1,4}\n.{1,3}\n.{1,2}\n[\x01-\x7f][a-z]": (
        f"It is OTLP in protobuf, not JSON; if a Collector wrote it, {_EXPORTER_ADVICE}."
    ),
    rb"(?i)\s*<(!doctype html|html)": "It is a web page; save the traces as JSON instead.",
    rb".*ResourceSpans #\d": "It is from a Collector's debug exporter; use its file exporter.",
    rb'.*"binaryAnnotations"': "It is in Zipkin's v1 format; fetch it from /api/v2/traces.",
    rb'.*"rootServiceName"': "It is a Tempo search result; fetch each trace from /api/traces/ID.",
    rb'.*"resource(Metrics|Logs)"': "It has metrics or logs, and no traces.",
    rb'\s*\{\s*"data": ?(null|\[\])': "It is an answer from Jaeger that has no traces.",
}


def explain_binary(head: bytes) -> str | None:
    """Name the compression or archive format of a file that is not worth searching for spans."""
    return _first_match(_BINARY, head)


def explain_no_spans(head: bytes) -> str | None:
    """Say what a file seems to be, after no spans were found in it."""
    return _first_match(_OTHER, head)


def _first_match(messages: dict[bytes, str], head: bytes) -> str | None:
    return next((text for start, text in messages.items() if re.match(start, head, re.S)), None)
