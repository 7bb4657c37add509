"""Converts the output of `curl -v ... 2>&1` to the format of `curl -i`."""

from __future__ import annotations

import re
from typing import NamedTuple

# Without -s, curl redraws its progress meter after a carriage return, even in the middle of a line.
_PROGRESS_METER = re.compile(
    rb"\r *[0-9]{1,3} +[0-9.]+[kMGT]? +[0-9]{1,3} +[0-9.]+[kMGT]? +[0-9]{1,3} +[0-9.]+[kMGT]?"
    rb"[ 0-9.:kMGTdh-]{0,60}\n?"
)
# The time and ids that --trace-time, --trace-ids and -vv put before each line.
STAMP = rb"(?:[0-9]{2}:[0-9]{2}:[0-9]{2}\.[0-9]{6} )?(?:\[[0-9x]{1,9}-[0-9x]{1,9}\] )?"
_STATUS_LINE = re.compile(rb"(?m)^%b< HTTP/[0-9]" % STAMP)
_RECEIVED = re.compile(rb"%b<(?: (.*?))?\r*\n?" % STAMP)
_REQUEST = re.compile(
    rb"(?im)^%b> ([A-Z]+) (\S+) HTTP/.*\n(?:.*\n){0,20}?%b> host: *(\S+)" % (STAMP, STAMP)
)
_SENT = re.compile(rb"(?m)^%b> ([\w-]+):(.*)" % STAMP)
# curl's own remarks go to stderr and the body to stdout, so a remark can start within a body line.
_REMARK = re.compile(
    rb"(?m)^%b\* .*\n?|%b(?:[{}] \[[0-9]+ bytes data\]|\* (?:Connection #[0-9]+ to host "
    rb"|[Cc]losing connection|shutting down connection|TLSv1\.[0-3] \((?:IN|OUT)\)).*)\r?(?:\n|\Z)"
    % (STAMP, STAMP)
)


class Transcript(NamedTuple):
    """The last response in the output of `curl -v`, and what that shows of the request."""

    response: bytes
    #: The request's URL. It has no scheme, unless the request went to a proxy.
    url: str | None
    method: str | None
    #: Kept so that the credentials in them can be masked in the output.
    request_headers: tuple[tuple[str, str], ...]


def read(data: bytes) -> Transcript | None:
    """Extract the last response and its request. Return `None` if `data` is not from `curl -v`."""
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
    """Return the URL and the method of the last request in `data`, or two `None`s."""
    requests = _REQUEST.findall(data)
    if not requests:
        return None, None
    method, target, host = (part.decode("latin-1") for part in requests[-1])
    # A proxy is sent the whole URL.
    return str(host + target if target.startswith("/") else target), method.upper()
