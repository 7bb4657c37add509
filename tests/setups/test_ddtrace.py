"""ddtrace's OpenTelemetry bridge, as deploying.md sets it up and in two other ways."""

import pytest

from tests.support.processes import ROOT
from tests.support.server import failure

from .products import example

OPTIONS = "-q --tb=short -p pytest_timeout -p no:cacheprovider -W ignore"
PYTEST = f"python -m pytest {OPTIONS} '{ROOT}/tests/setups/under_ddtrace.py'"


@pytest.mark.parametrize("setup", ["manual", "with its own integrations", "provider alone"])
def test_every_client(products, setup):
    script = {
        "manual": example("bash", "ddtrace-run").replace("python app.py", PYTEST),
        "with its own integrations": f"DD_TRACE_OTEL_ENABLED=true ddtrace-run {PYTEST}",
        "provider alone": PYTEST,
    }[setup]
    assert " passed" in products.shell(script).stdout


def test_the_agent_gets_the_verdict(products, backend, server):
    server.script(failure(429))
    code = "import otel_errenvelope, requests\notel_errenvelope.instrument()\n"
    (products.folder / "app.py").write_text(f"{code}requests.get({server.url!r})")
    assert products.shell(example("bash", "ddtrace-run")).stderr == ""
    sent = b"".join(each.body for each in backend.received if each.target.endswith("/traces"))
    assert [word in sent for word in (b"error.code", b"some_code", b"req_1")] == [True] * 3
