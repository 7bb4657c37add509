"""Turns what `curl -v ... 2>&1` prints into what `curl -i` would have."""

from __future__ import annotations

import re
from typing import NamedTuple

# Without -s, curl redraws its progress meter after a carriage return, wherever it has got to.
_PROGRESS_METER = re.compile(
    rb"\r *[0-9]{1,3} +[0-9.]+[kMGT]? +[0-9]{1,3} +[0-9.]+[kMGT]? +[0-9]{1,3} +[0-9.]+[kMGT]?"
    rb"[ 0-9.:kMGTdh-]{0,60}\n?"
)
# --trace-time and --trace-ids put these before each line, and so does -vv.
STAMP = rb"(?:[0-9]{2}:[0-9]{2}:[0-9]{2}\.[0-9]{6} )?(?:\[[0-9x]{1,9}-[0-9x]{1,9}\] )?"
_STATUS_LINE = re.compile(rb"(?m)^%b< HTTP/[0-9]" % STAMP)
_RECEIVED = re.compile(rb"%b<(?: (.*?))?\r*\n?" % STAMP)
_REQUEST = re.compile(
    rb"(?im)^%b> ([A-Z]+) (\S+) HTTP/.*\n(?:.*\n){0,20}?%b> host: *(\S+)" % (STAMP, STAMP)
)
_SENT = re.compile(rb"(?m)^%b> ([\w-]+):(.*)" % STAMP)
# The body goes to another stream than curl's remarks, so one can start in the middle of its line.
_REMARK = re.compile(
    rb"(?m)^%b\* .*\n?|%b(?:[{}] \[[0-9]+ bytes data\]|\* (?:Connection #[0-9]+ to host "
    rb"|[Cc]losing connection|shutting down connection|TLSv1\.[0-3] \((?:IN|OUT)\)).*)\r?(?:\n|\Z)"
    % (STAMP, STAMP)
)


class Transcript(NamedTuple):
    response: bytes
    #: The request's, without a scheme.
    url: str | None
    method: str | None
    #: These hold its credentials, which the output must not repeat.
    request_headers: tuple[tuple[str, str], ...]


def read(data: bytes) -> Transcript | None:
    """The last exchange, or `None` if this is not from `curl -v`."""
    data = _PROGRESS_METER.sub(b"", data)
    starts = [match.start() for match in _STATUS_LINE.finditer(data)]
    if not starts:
        return None
    lines = iter(data[starts[-1] :].splitlines(keepends=True))
    head = []
    for line in lines:
        # Other lines here are curl's remarks or, with -i, a second copy of each header.
        if received := _RECEIVED.fullmatch(line):
            if not received[1]:
                break
            head.append(received[1])
    body = _REMARK.sub(b"", b"".join(lines))
    before = data[: starts[-1]]
    sent = [(n.decode().lower(), v.decode("latin-1").strip()) for n, v in _SENT.findall(before)]
    return Transcript(b"\n".join([*head, b"", body]), *_last_request(before), tuple(sent))


def _last_request(data: bytes) -> tuple[str | None, str | None]:
    requests = _REQUEST.findall(data)
    if not requests:
        return None, None
    method, target, host = (part.decode("latin-1") for part in requests[-1])
    # A proxy is sent the whole URL.
    return str(host + target if target.startswith("/") else target), method.upper()
