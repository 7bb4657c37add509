"""Asks Jaeger's v3 query API for a service's traces.

https://github.com/jaegertracing/jaeger/blob/v2.12.0/cmd/query/app/apiv3/http_gateway.go
"""

from __future__ import annotations

import json
import math
import re
import time
from base64 import b64encode
from collections.abc import Iterator, Mapping
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import unquote_to_bytes, urlencode
from urllib.request import Request, urlopen

from ... import _url
from ..._profiles.toml_tables import suggestion
from ..._text import shortened
from ..output import BadInput
from .formatting import counted, iso
from .input_stats import InputStats
from .span_formats import ExportedSpan, Json, spans_in

_USUAL_LIMIT = 1000
_TIMEOUT = 60
# The clock of the machine that made a span may be ahead of this one's.
_CLOCK_SKEW = 300
# What follows Jaeger's own address in a URL that was copied from a browser or from `curl`.
_PAGE = r"(/search|/trace/\w+|/api(/v3)?(/traces|/services)?)?/*$"
_NOT_SPACE = re.compile(r"\S")


def is_url(source: str) -> bool:
    return source.lower().startswith(("http://", "https://"))


def read(
    url: str, service: str | None, since: float, until: float, limit: int | None, stats: InputStats
) -> Iterator[ExportedSpan]:
    """Yield all spans of the traces in which `service` has a span between the two times."""
    server = _JaegerApi(url)
    source = f"Jaeger at {server.url}"
    stats.sources.append(source)
    stats.progress.show(f"asking {source}")
    services = server.services()
    if service not in services:
        advice = suggestion(service or "", services) if services else "it has no spans at all"
        problem = "needs --service" if service is None else f"has no service {service!r}"
        raise BadInput(f"{source} {problem}; {advice}")

    limit = limit or _USUAL_LIMIT
    start, end = iso(since), iso(math.ceil(min(until, time.time() + _CLOCK_SKEW)))
    # Later versions renamed the parameters. Each version ignores the names that it does not know.
    # https://github.com/jaegertracing/jaeger/pull/8618
    names = {
        ("service_name", "serviceName"): service,
        ("start_time_min", "startTimeMin"): start,
        ("start_time_max", "startTimeMax"): end,
        ("num_traces", "search_depth", "searchDepth"): limit,
    }
    query = {f"query.{name}": value for spellings, value in names.items() for name in spellings}
    traces = set()
    for document in server.get("traces", query):
        for span in spans_in(document, stats):
            traces.add(span.trace_id)
            yield span
    if not traces:
        stats.empty_sources.append(
            f"no spans of {service!r} in {source} from {start} to {end}; try --since 1d."
        )
    if len(traces) >= limit:
        stats.cut_short.append(
            f"Jaeger's answer was cut short at the limit of {counted(limit, 'trace')}, so calls "
            "may be missing. Raise --limit, or shorten --since."
        )


class _JaegerApi:
    def __init__(self, url: str) -> None:
        #: The base URL without userinfo, so that messages can show it.
        self.url = re.sub(_PAGE, "", _url.origin_and_path(url), count=1)
        self._userinfo = re.split("[/?#]", url)[2].rpartition("@")[0]
        if "@" in url and not self._userinfo:
            raise BadInput("percent-encode any / ? # in the URL's password, and any other @")

    def services(self) -> list[str]:
        services = self.get("services", {})[0].get("services") or []
        if not isinstance(services, list):
            raise self._not_jaeger("no list of services")
        return sorted(map(str, services))

    def get(self, route: str, query: Mapping[str, object]) -> list[Json]:
        """Return the JSON objects in the API's answer, at least one, or raise `BadInput`."""
        try:
            status, body = self._fetch(f"{self.url}/api/v3/{route}?{urlencode(query)}")
        except (OSError, HTTPException, ValueError) as error:
            reason = shortened(str(getattr(error, "reason", error)))
            raise BadInput(f"cannot reach Jaeger at {self.url}: {reason}") from None
        if status in (401, 403):
            raise BadInput(f"{self.url} answered {status}; the URL may hold user:password@")
        # Jaeger answers a search that finds nothing with a 404, or up to 1.52 with an empty body.
        if route == "traces" and status == 200 and not body.strip():
            return [{}]
        if not (documents := _json_objects(body)):
            raise self._not_jaeger(f"{status} and no JSON")
        # A stream of traces that fails midway ends with an error, although its status is 200.
        failure = documents[-1].get("error")
        if (status == 200 and not failure) or (status == 404 and route == "traces"):
            return documents
        if not isinstance(failure, dict):
            raise self._not_jaeger(str(status))
        message = shortened(str(failure.get("message")))
        advice = "; lower --limit" if "search depth" in message else ""
        raise BadInput(f"Jaeger at {self.url} answered {status}: {message}{advice}")

    def _fetch(self, url: str) -> tuple[int, bytes]:
        request = Request(url)
        if self._userinfo:
            credentials = b64encode(unquote_to_bytes(self._userinfo)).decode()
            request.add_unredirected_header("Authorization", f"Basic {credentials}")
        try:
            with urlopen(request, timeout=_TIMEOUT) as response:
                return response.status, response.read()
        except HTTPError as error:
            with error:
                return error.code, error.read()

    def _not_jaeger(self, answer: str) -> BadInput:
        """Return the error for a server whose `answer` shows that it is not Jaeger's query API."""
        return BadInput(
            f"{self.url} answered with {answer}, unlike Jaeger's v3 query API; "
            "give the address of its web UI, which is usually on port 16686"
        )


def _json_objects(body: bytes) -> list[Json]:
    """Parse a series of JSON objects. Return an empty list if the body is anything else.

    Jaeger up to 1.52 streams one object for each trace, and later versions send a single object.
    """
    text, decoder = body.decode(errors="replace"), json.JSONDecoder()
    objects, end = [], 0
    while start := _NOT_SPACE.search(text, end):
        try:
            found, end = decoder.raw_decode(text, start.start())
        except (ValueError, RecursionError):
            return []
        objects.append(found)
    return objects if all(isinstance(each, dict) for each in objects) else []
