"""Makes jaeger.png, the README's picture of the demo's trace in Jaeger's web UI.

It needs `chromium` and `jaeger-all-in-one` 1.x (conda-forge's `jaeger`) on PATH, and:

    pip install -e ".[requests,httpx,sdk]" playwright pillow
    python examples/screenshot.py

Everything listens on 127.0.0.1. On Linux, this also keeps the browser off the network:

    unshare -rn sh -c 'ip link set lo up && python examples/screenshot.py'
"""

import io
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from datetime import datetime
from http.client import HTTPConnection
from pathlib import Path

import demo
from PIL import Image
from playwright.sync_api import sync_playwright

CODE_TO_OPEN = "rate_limited"
WIDTH, HEIGHT = 900, 1200

# Each of these listens on every address unless it is given one.
JAEGER_LISTENERS = [
    "admin.http.host-port",
    "collector.grpc-server.host-port",
    "collector.http-server.host-port",
    "collector.zipkin.host-port",
    "http-server.host-port",
    "processor.jaeger-binary.server-host-port",
    "processor.jaeger-compact.server-host-port",
    "processor.zipkin-compact.server-host-port",
    "query.grpc-server.host-port",
    "query.http-server.host-port",
]
OFFLINE_CHROMIUM = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def program(name):
    return shutil.which(name) or sys.exit(f"{name} is not on PATH")


def free_addresses(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [f"127.0.0.1:{each.getsockname()[1]}" for each in held]


@contextmanager
def running_jaeger():
    """Start Jaeger, and yield the `host:port` of its Zipkin receiver and of its web UI."""
    addresses = dict(zip(JAEGER_LISTENERS, free_addresses(len(JAEGER_LISTENERS)), strict=True))
    flags = [f"--{name}={address}" for name, address in addresses.items()]
    command = [program("jaeger-all-in-one"), "--log-level=error", *flags]
    # JAEGER_DISABLED keeps Jaeger from tracing its own queries.
    with subprocess.Popen(command, env={**os.environ, "JAEGER_DISABLED": "true"}) as jaeger:
        try:
            yield addresses["collector.zipkin.host-port"], addresses["query.http-server.host-port"]
        finally:
            jaeger.terminate()


def request_until_ok(address, method, path, body=None):
    """Repeat a request until Jaeger, which may be starting or indexing, answers with a 2xx."""
    for _ in range(100):
        connection = HTTPConnection(address, timeout=10)
        try:
            connection.request(method, path, body, {"Content-Type": "application/json"})
            if connection.getresponse().status < 300:
                return
        except ConnectionRefusedError:
            pass
        finally:
            connection.close()
        time.sleep(0.1)
    sys.exit(f"Jaeger did not accept {method} {path}")


def microseconds(timestamp):
    return round(datetime.strptime(timestamp, "%Y-%m-%dT%H:%M:%S.%f%z").timestamp() * 1e6)


def to_zipkin(span):
    """Convert a span from the console exporter's format. Jaeger 1.31 does not take OTLP."""
    tags = {key: json.dumps(value).strip('"') for key, value in span["attributes"].items()}
    if span["status"]["status_code"] == "ERROR":
        tags["error"] = "true"
    start = microseconds(span["start_time"])
    converted = {
        "traceId": span["context"]["trace_id"].removeprefix("0x"),
        "id": span["context"]["span_id"].removeprefix("0x"),
        "name": span["name"],
        "timestamp": start,
        "duration": microseconds(span["end_time"]) - start,
        "localEndpoint": {"serviceName": span["resource"]["attributes"]["service.name"]},
        "tags": dict(sorted(tags.items())),
    }
    if span["parent_id"]:
        converted["parentId"] = span["parent_id"].removeprefix("0x")
    if span["kind"] != "SpanKind.INTERNAL":
        converted["kind"] = span["kind"].removeprefix("SpanKind.")
    return converted


def photograph(url):
    """Return a PNG of the trace at `url`, with its selected span's tags open down to request_id."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), args=OFFLINE_CHROMIUM
        )
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        page.goto(url)
        page.locator(".TracePageHeader--titleLink").click()  # This folds the minimap away.
        page.locator(".AccordianKeyValues--header", has_text="Tags").click()
        page.mouse.move(0, 0)
        # These icons' font is on a CDN. Offline, each would show as an empty box.
        page.add_style_tag(content=".anticon { visibility: hidden }")
        page.add_style_tag(content=".KeyValueTable { max-height: none }")  # It would scroll.
        last = page.locator(".KeyValueTable--row", has_text="request_id").bounding_box()
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": last["y"] + last["height"]}
        return page.screenshot(animations="disabled", clip=clip)


def main():
    os.environ["OTEL_SERVICE_NAME"] = "trips"
    spans = [to_zipkin(json.loads(text)) for text in re.findall(r"(?ms)^\{.*?^\}", demo.run_app())]
    [error] = [span for span in spans if span["tags"].get("error.code") == CODE_TO_OPEN]
    with running_jaeger() as (zipkin, ui):
        request_until_ok(zipkin, "POST", "/api/v2/spans", json.dumps(spans))
        request_until_ok(ui, "GET", f"/api/traces/{error['traceId']}")
        png = photograph(f"http://{ui}/trace/{error['traceId']}?uiFind={error['id']}")
    picture = Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(Path(__file__).with_name("jaeger.png"), optimize=True)


if __name__ == "__main__":
    main()
