"""The examples of deploying.md run against the real products, each beside a control."""

import gzip
import json
import re
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.request import ProxyHandler, build_opener

import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from tests.support.server import Reply, failure

from .products import example

CODE = "invalid_api_key"


@pytest.fixture
def call(server):
    """The lines of a program that make one failing call."""
    server.script(failure(401, CODE))
    return f"\nimport requests\nresponse = requests.get({server.url!r})\n"


def bodies(backend, path):
    return [
        gzip.decompress(each.body) if each.body.startswith(b"\x1f\x8b") else each.body
        for each in backend.received
        if each.target.endswith(path)
    ]


def strings(attributes):
    return {each.key: each.value.string_value for each in attributes}


@pytest.mark.parametrize("with_us", [True, False])
def test_azure(products, backend, call, with_us):
    code = example("py", "configure_azure_monitor")
    backend.script(Reply(200, {"itemsReceived": 1, "itemsAccepted": 1, "errors": []}))
    code = code if with_us else code.replace("\ninstrument()", "")
    # Azure's default sampler limits the rate, and often drops a call made just after it starts.
    products.python(code + call, OTEL_TRACES_SAMPLER="always_on")
    items = [item["data"] for body in bodies(backend, "/track") for item in json.loads(body)]
    [span] = [item["baseData"] for item in items if item["baseType"] == "RemoteDependencyData"]
    assert span["properties"].get("error.code") == (CODE if with_us else None)
    metrics = [metric["name"] for item in items for metric in item["baseData"].get("metrics", ())]
    assert ("errenvelope.errors" in metrics) == with_us


@pytest.mark.parametrize("with_callback", [True, False])
def test_logfire(products, backend, call, with_callback):
    code = example("py", "logfire.configure")
    code = code if with_callback else code.replace("callback=keep_verdicts", "")
    backend.script(Reply())
    products.python(f"{code}{call}logfire.info('login', password='hunter2', note='my secret')")
    found = {}
    for body in bodies(backend, "/v1/traces"):
        assert (b"hunter2" in body, b"my secret" in body) == (False, False)
        for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
            for span in (span for scope in resource.scope_spans for span in scope.spans):
                found |= strings(span.attributes)
    verdict = found["error.code"], found["errenvelope.category"]
    if with_callback:
        assert verdict == (CODE, "authentication")
    else:
        assert all(value.startswith("[Scrubbed") for value in verdict)
    assert (found["request_id"], found["password"][:9]) == ("req_1", "[Scrubbed")


@pytest.mark.parametrize("with_log", [True, False])
def test_sentry(products, backend, call, with_log):
    code = example("py", "sentry_sdk.init")
    code = code if with_log else code.replace("log_errors=True", "")
    code += f"{call}try: response.raise_for_status()\n"
    code += "except Exception: sentry_sdk.capture_exception()\n"
    # An entry of None makes the import fail, as if OpenTelemetry's SDK were not installed.
    products.python(f"import sys\nsys.modules['opentelemetry.sdk'] = None\n{code}")
    lines = [line for body in bodies(backend, "/envelope/") for line in body.splitlines()]
    items = [json.loads(line) for line in lines]
    [event] = [item for item in items if "exception" in item]
    crumbs = [each["data"] for each in event["breadcrumbs"]["values"] if each["type"] == "log"]
    logs = [log["attributes"] for item in items for log in item.get("items", ())]
    expected = [(CODE, "req_1")] * with_log
    assert [(each["error.code"], each["request_id"]) for each in crumbs] == expected
    assert [(log["error.code"]["value"], log["request_id"]["value"]) for log in logs] == expected


SHOP = """
import requests
def app(environ, start_response):
    start_response("200 OK", [])
    return [requests.get({url!r}).content]
"""


def get(url):
    with build_opener(ProxyHandler({})).open(url, timeout=60) as response:
        return response.read()


@pytest.fixture
def gunicorn(products, backend, server):
    """Runs the example, gives each of its workers one failing call, and returns `then()`."""

    def gunicorn(exporter, then=lambda: None, **variables):
        script = example("bash", "gunicorn").replace("http://localhost:4318", backend.url)
        workers = int(re.search(r"--workers (\d+)", script)[1])
        everyone = threading.Barrier(workers, timeout=60)

        def respond(request):
            everyone.wait()  # A worker that waits here cannot take a second request.
            return failure(429)

        server.respond = respond
        backend.script(Reply())
        (products.folder / "shop.py").write_text(SHOP.format(url=server.url))
        # Azure's distro is installed too, and OpenTelemetry would take whichever it finds first.
        variables |= {"OTEL_PYTHON_DISTRO": "distro", "OTEL_PYTHON_CONFIGURATOR": "configurator"}
        script = script.replace("EXPORTER=otlp", f"EXPORTER={exporter}")
        script = script.replace("opentelemetry-instrument", "exec opentelemetry-instrument")
        with socket.create_server(("127.0.0.1", 0)) as listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}"
            variables["GUNICORN_CMD_ARGS"] = f"-bfd://{listener.fileno()} --no-control-socket"
            with subprocess.Popen(
                ["sh", "-ec", script],
                cwd=products.folder,
                env={**products.variables, **variables},
                pass_fds=[listener.fileno()],
            ) as process:
                try:
                    with ThreadPoolExecutor(workers) as pool:
                        assert all(b"some_code" in body for body in pool.map(get, [url] * workers))
                    return then()
                finally:
                    process.terminate()

    return gunicorn


def test_each_of_gunicorns_workers_pushes_its_own_counts(gunicorn, backend):
    gunicorn("otlp")
    counts = {"errenvelope.calls": {}, "errenvelope.errors": {}}
    for body in bodies(backend, "/v1/metrics"):
        for each in ExportMetricsServiceRequest.FromString(body).resource_metrics:
            worker = strings(each.resource.attributes)["service.instance.id"]
            for metric in (metric for scope in each.scope_metrics for metric in scope.metrics):
                if metric.name in counts:
                    counts[metric.name][worker] = sum(p.as_int for p in metric.sum.data_points)
    assert [list(by_worker.values()) for by_worker in counts.values()] == [[1] * 4] * 2


def test_a_scrape_of_gunicorn_has_none_of_our_metrics(gunicorn):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    scrape = gunicorn(
        "prometheus",
        lambda: get(f"http://127.0.0.1:{port}/metrics"),
        OTEL_EXPORTER_PROMETHEUS_HOST="127.0.0.1",
        OTEL_EXPORTER_PROMETHEUS_PORT=str(port),
    )
    assert (b"python_info" in scrape, b"errenvelope" in scrape) == (True, False)
