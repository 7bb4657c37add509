"""Mixed calls over threads and tasks, with ever-new hosts and codes. Exits with 1 on a leak.

Retries are on. Some responses are closed unread, and some are streams that fail.
The hosts are made up, and every call goes to our own server, as their proxy.
"""

import argparse
import asyncio
import gc
import itertools
import json
import logging
import os
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial

import aiohttp
import botocore.exceptions
import httpx
import httpx2
import requests
import urllib3
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.metrics.view import DropAggregation, View
from opentelemetry.sdk.trace import SpanProcessor, TracerProvider

import otel_errenvelope
from tests.support.streams import AWS, NDJSON, aws_event, aws_exception, line, sse

from .clients import TLS, aws_client, urllib_open, urllib_opener
from .responder import EVENT, EVENTS, LAST_CHUNK, SSE, chunk, chunked_head, response, running, serve

ROUNDS = 10
TASKS = 5
STATUSES = (200, 400, 429, 200, 503, 404, 200)
#: One call in so many is a stream that fails, one is such a stream ten times the usual length, and
#: one is closed unread.
STREAM, LONG_STREAM, UNREAD = 23, 23 * 43, 50
numbers = itertools.count()


def is_stream(number):
    return number % STREAM == 0


def is_read(number):
    return number % UNREAD != 0 or is_stream(number)


def answer(target):
    number = int(target.rpartition("/")[2])
    headers = {f"X-Header-{number}": "1", "Retry-After": "1", "X-Request-Id": f"req_{number}"}
    body = {"error": {"code": f"code_{number}", f"key{number}": 1}}
    if target.startswith("/aws"):
        return [response(400, b'{"__type": "a#Code%d"}' % number, headers)]
    if is_stream(number):
        content_type, event, error = (
            (SSE, EVENT, sse(body)),
            (NDJSON, EVENT[6:-1], line(body)),
            (AWS, aws_event("chunk", {"bytes": "a"}), aws_exception(f"code{number}Exception", "a")),
        )[number % 3]
        events = chunk(event) * (10 * EVENTS if number % LONG_STREAM == 0 else 10)
        start = chunked_head(200, {**headers, "Content-Type": content_type})
        return [start + events + chunk(error) + LAST_CHUNK]
    padding = {"padding": "x" * 20_000} if number % 10 == 0 else {}
    return [response(STATUSES[number % 7], json.dumps(body | padding).encode(), headers)]


def number_of(span):
    return int(span.attributes["http.url"].rpartition("/")[2])


class Checker(SpanProcessor):
    """Each span must end, and carry the request id of its own call or, for a success, none."""

    def __init__(self):
        self.counts = Counter()
        self._awaited_streams = {}
        self._lock = threading.Lock()

    def on_start(self, span, parent_context=None):
        with self._lock:
            self.counts["begun"] += 1
            if "http.url" in span.attributes and is_stream(number := number_of(span)):
                self._awaited_streams[span.context.span_id] = number

    def on_end(self, span):
        with self._lock:
            self.counts["ended"] += 1
            self.counts["wrong"] += span.attributes.get("request_id") != self._expected_id(span)

    def missing(self):
        return self.counts["begun"] - self.counts["ended"] + len(self._awaited_streams)

    def _expected_id(self, span):
        if span.attributes.get("errenvelope.in_stream"):
            self.counts["streams"] += 1
            return f"req_{self._awaited_streams.pop(span.parent.span_id, None)}"
        if table := span.attributes.get("aws.dynamodb.table_names"):
            return table[0]
        number = number_of(span)
        return None if is_stream(number) or STATUSES[number % 7] == 200 else f"req_{number}"


def calls(count):
    """The URL of each call, and whether to read its body."""
    return ((f"http://h{n}.invalid/{n}", is_read(n)) for n in itertools.islice(numbers, count))


def with_requests(proxy, count):
    with requests.Session() as session:
        session.trust_env, session.proxies = False, {"http": proxy}
        for url, reads in calls(count):
            session.get(url, stream=not reads).close()


def with_httpx(library, proxy, count):
    limits = library.Limits(max_connections=1)
    with library.Client(proxy=proxy, verify=TLS, limits=limits, trust_env=False) as client:
        for url, reads in calls(count):
            client.send(client.build_request("GET", url), stream=not reads).close()


async def with_async_httpx(library, proxy, count):
    async def task():
        for url, reads in calls(count // TASKS):
            response = await client.send(client.build_request("GET", url), stream=not reads)
            await response.aclose()

    limits = library.Limits(max_connections=TASKS)
    client = library.AsyncClient(proxy=proxy, verify=TLS, limits=limits, trust_env=False)
    async with client:
        await asyncio.gather(*(task() for _ in range(TASKS)))


async def with_aiohttp(proxy, count):
    async def task():
        for url, reads in calls(count // TASKS):
            async with session.get(url, proxy=proxy) as response:
                if reads:
                    await response.read()

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        await asyncio.gather(*(task() for _ in range(TASKS)))


def with_urllib3(proxy, count):
    with urllib3.ProxyManager(proxy, retries=False) as pool:
        for url, reads in calls(count):
            pool.request("GET", url, preload_content=reads).close()


def with_urllib(proxy, count):
    opener = urllib_opener({"http": proxy})
    for url, reads in calls(count):
        with urllib_open(opener, url) as response:
            if reads:
                response.read()


def with_botocore(server, count):
    """Its spans have no URL, so the name of the table tells the checker which call this is."""

    def number_the_call(request, **_):
        request.url = f"{server}/aws/{number}"

    client = aws_client("dynamodb", server)
    client.meta.events.register("before-sign", number_the_call)
    for number in itertools.islice(numbers, count):
        with suppress(botocore.exceptions.ClientError):
            client.get_item(TableName=f"req_{number}", Key={"id": {"S": "a"}})
    client.close()


def in_a_loop(work, *arguments):
    asyncio.run(work(*arguments))


THREADS = (
    *(with_requests, with_requests, with_urllib3, with_urllib, with_botocore),
    *(partial(with_httpx, library) for library in (httpx, httpx2)),
    *(partial(in_a_loop, with_async_httpx, library) for library in (httpx, httpx2)),
    partial(in_a_loop, with_aiohttp),
)


def one_round(proxy, count):
    with ThreadPoolExecutor(len(THREADS)) as threads:
        jobs = [threads.submit(work, proxy, count // len(THREADS)) for work in THREADS]
    for job in jobs:
        job.result()
    time.sleep(0.2)  # The thread that watches held spans has stopped by then.
    gc.collect()
    return sys.getallocatedblocks(), len(os.listdir("/dev/fd")), threading.active_count()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--calls", type=int, default=60_000)
    count = parser.parse_args().calls
    checker, tracers = Checker(), TracerProvider()
    tracers.add_span_processor(checker)
    # The stock histograms have a series per host, without a cap.
    views = [View(instrument_name="http.*", aggregation=DropAggregation())]
    meters = MeterProvider([InMemoryMetricReader()], views=views)
    otel_errenvelope.instrument(
        tracer_provider=tracers, meter_provider=meters, retry="*", retry_max_attempts=2
    )
    logging.getLogger("opentelemetry.sdk.metrics").setLevel(logging.ERROR)  # It warns of that view.
    logging.getLogger("otel_errenvelope").addFilter(lambda record: "gave up" not in record.msg)
    samples = []
    with running("benchmarks.soak") as proxy, otel_errenvelope.skip_waits() as waits:
        for _ in range(ROUNDS):
            samples.append(one_round(proxy, count // ROUNDS))
            waits.clear()
            print("{:,} memory blocks, {} descriptors, {} threads".format(*samples[-1]), flush=True)
    blocks, descriptors, threads = zip(*samples, strict=True)
    growth = max(blocks[ROUNDS // 2 :]) / max(blocks[: ROUNDS // 2]) - 1
    spans = checker.counts
    print(
        f"{next(numbers):,} calls and {spans['ended']:,} spans, {spans['streams']:,} of them for "
        f"streams; {spans['wrong']} with a wrong request id, {checker.missing()} missing; "
        f"memory {growth:+.1%} from the first half to the second"
    )
    has_leak = growth > 0.02 or len(set(descriptors)) > 1 or len(set(threads)) > 1
    return bool(has_leak or spans["wrong"] or checker.missing())


if __name__ == "__main__":
    sys.exit(serve(answer) if sys.argv[1:] == ["serve"] else main())
