"""Coverage-guided fuzzing of the parsers that we wrote: `make fuzz`."""

import contextlib
import gzip
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["otel_errenvelope"]):
    from otel_errenvelope import _url
    from otel_errenvelope._cli.explain import saved_responses
    from otel_errenvelope._cli.output import BadInput
    from otel_errenvelope._decoding import decoder, streams
    from otel_errenvelope._decoding.streams import aws, compressed, text  # noqa: F401
    from otel_errenvelope._profiles import discovery, loader  # noqa: F401
    from otel_errenvelope._profiles.registry import Registry

    from .support.invariants import URLS, check
    from .support.streams import ANSWERS, AWS, NDJSON, SSE, aws_exception

HEAD = b"HTTP/1.1 429 X\r\nRetry-After: 1.5\r\nRateLimit: a;r=0;t=3\r\nX-RateLimit-Reset: 6m0s\r\n"
SEEDS = [
    b"\0"
    + HEAD
    + b'\r\n{"error":{"code":"a","message":"rate limit","details":[{"retryDelay":"1s"}]}}',
    b"\0" + HEAD + b"Date: Sun, 15 Jun 2025 15:06:40 GMT\r\n\r\n<Error><Code>A</Code></Error>",
    b'\x10HTTP/2 200\n\n{"errors":[{"type":"RATE_LIMITED"}],"data":null,"ok":false}',
    b"\0HTTP/2 400\ncontent-type: x-www-form-urlencoded; charset=latin1\n\nerror=a&b=\xe9",
    b"\x02https://me:pw@[::1]:80/a?b#c",
    b'\x01: a\r\nevent: response.failed\ndata: {"response":{"error":{"code":"a"}}}\n\n',
    b'\x05{"choices":[{"finish_reason":"error"}]}\n{"type":"ERROR","object":{"code":410}}\n',
    b"\x09" + aws_exception("throttlingException", "Slow down"),
    b"\x0d" + gzip.compress(b'data: {"error":{"message":"%s"}}\n\n' % (b"a" * 1100), mtime=0),
    *(
        bytes([1 + 4 * (SSE, NDJSON, AWS).index(content_type)]) + begun + ending
        for content_type, begun, ending in ANSWERS.values()
    ),
]


class FaultsAreFailures(logging.Handler):
    def emit(self, record):
        raise SystemExit(record.getMessage())


def response(choice, data):
    with contextlib.suppress(BadInput):
        found = saved_responses.parse(data)
        check(found.status or 400, found.headers, found.body, URLS[choice % len(URLS)])


def url(choice, data):
    text = data.decode("utf-8", "surrogateescape")
    _url.split(text)
    assert "?" not in _url.loggable(text)


def profile(choice, data):
    scratch.write_bytes(data)
    Registry([scratch], lambda message: None)


def stream(choice, data):
    """However the bytes are split, the outcome is the same, and the decoder can read it."""
    content_type = (SSE, NDJSON, AWS)[choice % 3]
    encoding = ("", "gzip", "", "deflate")[choice // 3 % 4]
    found, unfinished = [], []
    for size in (choice + 1, len(data) + 1):
        reader = streams.reader_for(content_type, encoding, 0)
        errors = (reader.feed(data[at : at + size]) for at in range(0, len(data), size))
        found.append(next(filter(None, errors), None) or reader.close())
        unfinished.append(reader.answer.is_unfinished)
    # A decompressor drops the output of the call in which it meets corrupt bytes.
    assert encoding or repr(found[0]) == repr(found[1])
    assert encoding or found[0] or unfinished[0] == unfinished[1]
    if found[0]:
        decoder.read_failure(200, {}, found[0].document, None, code=found[0].code)


def one_input(data):
    if data:
        (response, stream, url, profile)[data[0] % 4](data[0] // 4, data[1:])


if __name__ == "__main__":
    logging.getLogger("otel_errenvelope").addHandler(FaultsAreFailures())
    with tempfile.TemporaryDirectory() as folder:
        scratch, corpus = Path(folder, "fuzzed.toml"), Path(folder, "corpus")
        corpus.mkdir()
        profiles = [b"\3" + file.read_bytes() for file in discovery.built_in_files().values()]
        for number, seed in enumerate(SEEDS + profiles):
            (corpus / str(number)).write_bytes(seed)
        atheris.Setup([*sys.argv, str(corpus)], one_input)
        atheris.Fuzz()
