"""The time and the peak memory of `otel-errenvelope report`: python -m benchmarks.report [SPANS].

Each case runs at a tenth of the size too, to show whether memory, or the time for each span, grows
with the input. Every span is a call, which is the most work, except where calls have a parent.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import namedtuple
from datetime import datetime, timezone

HOSTS = ("api.stripe.com", "api.openai.com", "api.github.com", "billing.internal")
BATCH = 500
CLIENT, SERVER = 3, 2

Span = namedtuple("Span", "ids second failed attributes kind", defaults=[CLIENT])


def calls(count, is_crawler=False):
    """A crawler's calls all fail, each at a host and with a code of its own."""
    chance = random.Random(0)
    for number in range(count):
        host = f"h{number}.test" if is_crawler else chance.choice(HOSTS)
        failed = is_crawler or chance.random() < 0.1
        attributes = {
            "http.request.method": "POST",
            "url.full": f"https://{host}/v1/things/{number}?page=2",
            "server.address": host,
            "http.response.status_code": 503 if failed else 200,
        }
        if failed:
            attributes["error.code"] = f"code_{number if is_crawler else number % 7}"
            attributes["request_id"] = f"req_{number}"
            attributes["errenvelope.category"] = "unavailable"
        ids = [f"{chance.getrandbits(bits):0{bits // 4}x}" for bits in (128, 64, 64)]
        yield Span(ids, 1_790_000_000 + chance.randrange(10**7), failed, attributes)


def crawler(count):
    return calls(count, is_crawler=True)


def tenants(count):
    """Each call has a tenant of its own."""
    for number, call in enumerate(calls(count)):
        yield call._replace(attributes={**call.attributes, "tenant.id": f"tenant-{number}"})


def late_parents(count):
    """Half of the spans are calls. Their parents name the tenants, and come after them all."""
    yield from calls(count // 2)
    for number, call in enumerate(calls(count // 2)):
        trace, _, parent = call.ids
        yield Span([trace, parent, ""], call.second, False, {"tenant.id": f"t-{number}"}, SERVER)


def resends(count):
    """Every call fails once and is then resent, with no parent span, to one of a few URLs."""
    for number, call in enumerate(calls(count)):
        is_resend = number % 2
        attributes = {
            "http.request.method": "POST",
            "url.full": f"https://{HOSTS[number // 2 % len(HOSTS)]}/v1/things",
            "http.response.status_code": 200 if is_resend else 503,
            **({"http.request.resend_count": 1} if is_resend else {}),
        }
        yield Span([*call.ids[:2], ""], 1_790_000_000 + number, not is_resend, attributes)


def repeated_ids(count):
    """All spans have one of two ids, and one of these is the other's parent."""
    for number, call in enumerate(calls(count)):
        ids = ["1" * 32, "2" * 16, "3" * 16] if number % 2 else ["1" * 32, "3" * 16, ""]
        yield call._replace(ids=ids)


def otlp(spans):
    batch = []
    for (trace, span, parent), second, failed, attributes, kind in spans:
        pairs = [
            {"key": key, "value": {"intValue" if type(value) is int else "stringValue": str(value)}}
            for key, value in attributes.items()
        ]
        ids = {"traceId": trace, "spanId": span, "parentSpanId": parent}
        times = dict.fromkeys(("startTimeUnixNano", "endTimeUnixNano"), f"{second}000000000")
        status = {"code": 2} if failed else {}
        batch.append({**ids, "kind": kind, **times, "attributes": pairs, "status": status})
        if len(batch) == BATCH:
            yield json.dumps({"resourceSpans": [{"scopeSpans": [{"spans": batch}]}]})
            batch = []
    yield json.dumps({"resourceSpans": [{"scopeSpans": [{"spans": batch}]}]})


def console(spans):
    for (trace, span, parent), second, failed, attributes, _ in spans:
        moment = datetime.fromtimestamp(second, timezone.utc).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        document = {
            "name": "POST",
            "context": {"trace_id": f"0x{trace}", "span_id": f"0x{span}", "trace_state": "[]"},
            "kind": "SpanKind.CLIENT",
            "parent_id": f"0x{parent}",
            "start_time": moment,
            "end_time": moment,
            "status": {"status_code": "ERROR" if failed else "UNSET"},
            "attributes": attributes,
            "events": [],
            "links": [],
            "resource": {"attributes": {"service.name": "shop"}, "schema_url": ""},
        }
        yield f"INFO handled a request\n{json.dumps(document, indent=4)}"


def measure(name, lines, count, options):
    with tempfile.TemporaryFile("w+") as file:
        file.writelines(f"{line}\n" for line in lines)
        size = file.tell()
        file.seek(0)
        command = [sys.executable, "-m", "otel_errenvelope", "report", "--json", *options]
        began = time.perf_counter()
        with subprocess.Popen(command, stdin=file, stdout=subprocess.PIPE) as process:
            output = process.stdout.read()
            usage = os.wait4(process.pid, 0)[2]
        elapsed = time.perf_counter() - began
    found = json.loads(output)
    assert found["input"]["spans"] == count
    rows = [row for row in found["vendors"] if options]
    keys = sum(len(row["groups"]) + row["other_groups"]["groups"] for row in rows)
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"{name:20}{count:>10,} spans{found['operations']:>10,} operations{keys:>10,} keys"
        f"{size / 2**20:6.0f} MB{elapsed:7.1f} s"
        f"{usage.ru_utime + usage.ru_stime:7.1f} s of CPU{peak:5.0f} MB at the peak",
        flush=True,
    )


def main():
    most = int(sys.argv[1]) if sys.argv[1:] else 1_000_000
    by_tenant = ["--by", "tenant.id"]
    cases = [
        ("OTLP", otlp, calls, []),
        ("console", console, calls, []),
        ("a crawler", otlp, crawler, []),
        ("resends", otlp, resends, []),
        ("repeated ids", otlp, repeated_ids, by_tenant),
        ("a key for each call", otlp, tenants, by_tenant),
        ("keys on late parents", otlp, late_parents, by_tenant),
    ]
    for name, write, make_spans, options in cases:
        for count in most // 10, most:
            measure(name, write(make_spans(count)), count, options)


if __name__ == "__main__":
    main()
