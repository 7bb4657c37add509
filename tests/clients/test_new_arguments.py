"""A library's next release may add an argument, as urllib3-future has to `_get_conn`."""

import json
import sys

from tests.support.processes import run


def test_every_hook_passes_on_a_keyword_that_it_does_not_know():
    done = run(sys.executable, "-m", "tests.support.next_release")
    found = json.loads(done.stdout)
    assert found.pop("called") > 50
    assert found == {"never called": [], "lost the keyword": []}
    assert "otel_errenvelope" not in done.stderr
