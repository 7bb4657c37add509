"""A real Prometheus on loopback, and instances of an application for it to scrape."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from http.client import HTTPConnection
from urllib.parse import urlencode

from .processes import ROOT
from .redis_server import eventually

MONITORING = ROOT / "examples" / "monitoring"

# The test's server is the proxy of every host under .test, so that no name is looked up.
_APPLICATION = """
import asyncio, itertools, json, socket, sys, time
from contextlib import suppress
import httpx, prometheus_client, requests
from opentelemetry.instrumentation import requests as stock
from opentelemetry.exporter.prometheus import PrometheusMetricReader
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.trace import TracerProvider
from otel_errenvelope import ErrEnvelopeInstrumentor, RetryPolicy
from otel_errenvelope import expecting, instrument, with_retries

proxy, hosts, calls, slow_host = json.loads(sys.argv[1])
meters = MeterProvider([PrometheusMetricReader()])
instrument(tracer_provider=TracerProvider(), meter_provider=meters, hosts=hosts)
retrying = with_retries(requests.Session(), RetryPolicy(base_delay=0, max_attempts=3))
for url, is_retried in calls:
    with expecting(404), suppress(requests.ConnectionError):
        client = retrying if is_retried else requests
        client.get(url, proxies={"http": proxy} if ".test/" in url else {})

async def abandon():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.setblocking(False)
        async with httpx.AsyncClient(proxy="http://%s:%d" % silent.getsockname()) as client:
            call = asyncio.create_task(client.get("http://hung.test/"))
            loop = asyncio.get_running_loop()
            await loop.sock_recv(connection := (await loop.sock_accept(silent))[0], 1)
            call.cancel()
            await asyncio.wait([call])
            connection.close()

asyncio.run(abandon())

# rate() needs a histogram that grows. These calls take 6 s by its clock, and we count none of them.
ErrEnvelopeInstrumentor().uninstrument()
stock.default_timer = itertools.count(step=6).__next__
server, _ = prometheus_client.start_http_server(0, "127.0.0.1")
print(server.server_port, flush=True)
while True:
    requests.get(f"http://{slow_host}/", proxies={"http": proxy})
    time.sleep(0.1)
"""


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, cwd=ROOT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def application(proxy, hosts, calls, slow_host, conventions):
    """Make the calls, abandon one to hung.test, and yield the address of the metrics."""
    command = (sys.executable, "-c", _APPLICATION, json.dumps([proxy, hosts, calls, slow_host]))
    env = {**os.environ, "OTEL_SEMCONV_STABILITY_OPT_IN": conventions}
    with running(*command, env=env, stdout=subprocess.PIPE) as process:
        yield f"127.0.0.1:{int(process.stdout.readline())}"


@contextmanager
def prometheus(folder, job, targets):
    """Gives a way to query it, once the rules have seen every target twice."""
    config = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "200ms"},
        "rule_files": [str(MONITORING / "alerts.yaml")],
        "scrape_configs": [{"job_name": job, "static_configs": [{"targets": targets}]}],
    }
    (folder / "config.yaml").write_text(json.dumps(config))
    flags = (f"--config.file={folder}/config.yaml", f"--storage.tsdb.path={folder}/data")
    log = folder / "log"
    with (
        log.open("w") as out,
        running("prometheus", "--web.listen-address=127.0.0.1:0", *flags, stderr=out) as process,
    ):
        eventually(lambda: process.poll() is not None or "ready to receive" in log.read_text())
        assert process.poll() is None, log.read_text()
        listening = r'"Listening on".* address=(127\.0\.0\.1:\d+)'
        address = eventually(lambda: re.search(listening, log.read_text()))[1]

        def query(expression):
            """The labels and the value of each series."""
            connection = HTTPConnection(address, timeout=30)
            connection.request("GET", f"/api/v1/query?{urlencode({'query': expression})}")
            answer = json.load(connection.getresponse())
            connection.close()
            assert answer["status"] == "success", (expression, answer)
            return [(each["metric"], float(each["value"][1])) for each in answer["data"]["result"]]

        def time_of(expression):
            return eventually(lambda: query(expression))[0][1]

        time = time_of(
            f"vector(time()) and on () count(count_over_time(up[1m]) > 1) == {len(targets)}"
        )
        for _ in range(2):  # When the first rule has run twice since, all have run once.
            time = time_of(f"max(timestamp(job:errenvelope_calls:increase5m)) > {time}")
        yield query
