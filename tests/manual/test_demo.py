import sys
from importlib.util import find_spec

import pytest

from tests.support.processes import run


@pytest.mark.skipif(not (find_spec("requests") and find_spec("httpx")), reason="it uses both")
def test_the_demo_shows_one_trace_and_ends_with_its_report():
    trace, report = run(sys.executable, "examples/demo.py").stdout.split("\nThe same spans")
    lines = trace.splitlines()[4:]
    assert [line for line in lines if not line.startswith(" ")] == ["POST /trips"]
    calls = [line.split() for line in lines if line.startswith("    ")]
    limited, resent, *others, timed_out, batch, began_well, failed = calls
    assert limited[:6] == ["POST", "ray9", "429", "rate_limited", "req_4f3a2c", "true"]
    assert resent == ["POST", "200", "resend", "1"]
    assert {row[1] for row in others} == {"ray9", "ultra", "rijwind", "notai", "rankprompt"}
    assert timed_out == ["POST", "openai", "true", "unavailable", "timeout"]
    assert batch[:4] == ["POST", "elasticsearch", "200", "document_parsing_exception"]
    assert began_well == ["POST", "200"]
    assert failed[:3] == ["POST", "stream", "anthropic"]
    assert {"overloaded_error", "req_011CSt", "true"} <= {*failed}

    _, headline, table, *_ = report.split("\n\n")
    assert headline.startswith("6 of 9 operations failed")
    assert headline.endswith("8 of 11 calls failed.")
    rows = {vendor: rest for vendor, *rest in map(str.split, table.splitlines())}
    assert rows["ray9"][:4] + rows["ray9"][6:9] == ["2", "0", "0%", "0", "1", "of", "1"]
    for vendor in "anthropic", "openai":
        assert rows[vendor][:4] + rows[vendor][6:7] == ["1", "1", "100%", "0", "theirs"]
    assert "(1 failed only in part)" in " ".join(rows["elasticsearch"])
    assert rows["ultra"][:3] == ["1", "0", "0%"]
