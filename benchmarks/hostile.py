"""Hostile responses, each met in a process with capped memory and time. Exits with 1 on a miss.

A cell gives the time and the memory that we add to the same call without us. It needs Linux.
botocore reads and parses a whole error itself, so it gets only some of the responses. Each stream
but the bombs ends in an error event, which has to be found.
"""

import argparse
import asyncio
import gc
import multiprocessing
import resource
import sys
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial

import aiohttp
import botocore.exceptions
import httpx
import httpx2
import requests
import urllib3
from opentelemetry.sdk.trace import SpanProcessor

import otel_errenvelope

from .clients import TLS, aws_client, urllib_open, urllib_opener
from .comparing import PROVIDERS
from .hostile_responses import BODIES, CASES, STREAM_BOMBS, STREAMS
from .responder import SSE, running

MEMORY_CAP = 1 << 30
CPU_CAP = 120
PIECE = 65536
#: The most seconds and bytes that we may add. A decompressor's window counts too: up to 16 MB.
ALLOWED = {
    **dict.fromkeys(BODIES, (0.5, 1.5e6)),
    **dict.fromkeys(STREAMS, (2, 1.5e6)),
    **dict.fromkeys(STREAM_BOMBS, (2, 20e6)),
}

# Each of the following makes one call, and reads the body in pieces and as it was sent, or else
# closes it unread.


def with_requests(url, reads):
    with requests.Session() as session:
        session.trust_env = False
        with session.get(url, stream=True) as response:
            for _ in response.raw.stream(PIECE, decode_content=False) if reads else ():
                pass


def with_httpx(library, url, reads):
    transport = library.HTTPTransport(verify=TLS)
    with library.Client(transport=transport) as client, client.stream("GET", url) as response:
        for _ in response.iter_raw() if reads else ():
            pass


async def with_async_httpx(url, reads):
    client = httpx.AsyncClient(transport=httpx.AsyncHTTPTransport(verify=TLS))
    async with client, client.stream("GET", url) as response:
        if reads:
            async for _ in response.aiter_raw():
                pass


async def with_aiohttp(url, reads):
    session = aiohttp.ClientSession(auto_decompress=False)
    async with session, session.get(url) as response:
        while reads and await response.content.read(PIECE):
            pass


def with_urllib3(url, reads):
    with urllib3.PoolManager(retries=False) as pool:
        response = pool.request("GET", url, preload_content=False)
        for _ in response.stream(PIECE, decode_content=False) if reads else ():
            pass
        response.close()


def with_urllib(url, reads):
    with urllib_open(urllib_opener(), url) as response:
        while reads and response.read(PIECE):
            pass


def with_botocore(url, reads):
    """botocore always reads the body of an error."""
    client = aws_client("bedrock-runtime", url)
    with suppress(botocore.exceptions.ClientError):
        for _ in client.invoke_model_with_response_stream(modelId="m", body=b"{}")["body"]:
            pass


CLIENTS = {
    "requests": with_requests,
    "httpx": partial(with_httpx, httpx),
    "httpx2": partial(with_httpx, httpx2),
    "httpx async": lambda *arguments: asyncio.run(with_async_httpx(*arguments)),
    "aiohttp": lambda *arguments: asyncio.run(with_aiohttp(*arguments)),
    "urllib3": with_urllib3,
    "urllib": with_urllib,
    "botocore": with_botocore,
}
# On the other cases, botocore itself runs out of memory or its parser raises.
BOTOCORE_CASES = ("XML", "most objects", "huge numbers", "slow", "10,000 AWS")


class Verdicts(SpanProcessor):
    count = 0

    def on_end(self, span):
        self.count += "errenvelope.category" in span.attributes


def peak_resident():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) * 1024 for line in status if "VmHWM" in line)


def cost(call, clock):
    """The seconds, and Python's allocations or, if that is more, the growth of the process."""
    gc.collect()
    with open("/proc/self/clear_refs", "w") as marks:
        marks.write("5")  # This resets the peak.
    before, start = peak_resident(), clock()
    call()
    seconds, growth = clock() - start, peak_resident() - before
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, max(peak, growth)


def measure(case, client, server):
    """Runs in the capped process. Returns what we add, and whether each call got its verdict."""
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_CAP, CPU_CAP))
    call = partial(CLIENTS[client], f"{server}/{list(CASES).index(case)}", case not in BODIES)
    # A stream takes as long as its server does, so there it is the CPU that counts.
    clock = time.perf_counter if case in BODIES else time.process_time
    PROVIDERS["tracer_provider"].add_span_processor(verdicts := Verdicts())
    CLIENTS[client](f"{server}/warm", True)
    theirs = cost(call, clock)
    otel_errenvelope.ErrEnvelopeInstrumentor().instrument(**PROVIDERS, capture_message=True)
    for encoding in ("br", "zstd", "identity"):  # Imports that happen once are not the case's cost.
        for content_type in (SSE, "text/xml"):
            headers = {"content-encoding": encoding, "content-type": content_type}
            otel_errenvelope.decode(429, headers, b"<message>limit</message>", url=server)
    ours = cost(call, clock)
    is_right = verdicts.count == (0 if case in STREAM_BOMBS else 2)
    return max(0, ours[0] - theirs[0]), max(0, ours[1] - theirs[1]), is_right


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    only = parser.parse_args().only
    otel_errenvelope.instrument(**PROVIDERS)
    otel_errenvelope.ErrEnvelopeInstrumentor().uninstrument()  # The stock instrumentors stay on.
    has_missed = False
    print(f"{'ms and MB':26}" + "".join(f"{name:>12} " for name in CLIENTS))
    with running("benchmarks.hostile_responses") as server:
        aws_client("bedrock-runtime", server)  # This loads the service's model for all processes.
        gc.freeze()
        for case in (case for case in CASES if only in case):
            with_urllib(f"{server}/{list(CASES).index(case)}", False)  # The server builds it now.
            cells = ""
            for client in CLIENTS:
                if client == "botocore" and not case.startswith(BOTOCORE_CASES):
                    continue
                with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
                    job = pool.submit(measure, case, client, server)
                    seconds, extra, is_right = job.result(2 * CPU_CAP)
                is_over = seconds > ALLOWED[case][0] or extra > ALLOWED[case][1]
                mark = "!" if is_over else " " if is_right else "?"
                has_missed |= mark != " "
                cells += f"{seconds * 1000:6.0f}{extra / 1e6:6.2f}{mark}"
            print(f"{case:26}{cells}", flush=True)
    if has_missed:
        print("! is over the allowance, and ? has a verdict too many or too few")
    return has_missed


if __name__ == "__main__":
    sys.exit(main())
