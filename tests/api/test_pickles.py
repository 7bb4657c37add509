"""What an earlier release has pickled loads, and what this one pickles names nothing that may move.

The files in stored_pickles/ were written by those releases, and are never made again.
"""

import base64
import copy
import pickle
import re
import typing
from pathlib import Path

import pytest

import otel_errenvelope
from otel_errenvelope import Category, RetryEvent, RetryPolicy, VendorError
from tests.support import subclasses
from tests.support.processes import python
from tests.support.server import Reply

pytest.importorskip("requests")

STORED = Path(__file__).parents[1] / "stored_pickles"
FILES = sorted(STORED.glob("*.pickle"))
each_release = pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
ERROR = VendorError(
    status=429,
    vendor="acme",
    code="slow",
    request_id="req_1",
    retryable=True,
    retry_after=1.5,
    category=Category.RATE_LIMIT,
    message="Slow down.",
    details={"field": "a"},
)


@each_release
@pytest.mark.parametrize("again", [False, True], ids=["as stored", "pickled again"])
def test_every_public_type_loads_whole(file, server, waits, again):
    stored = pickle.loads(file.read_bytes())
    if again:
        data = pickle.dumps(stored)
        assert b"otel_errenvelope." not in data
        stored = pickle.loads(data)
    assert (stored["error"], stored["category"]) == (ERROR, Category.BILLING)
    url = "https://api.example.com/things"
    assert stored["event"] == RetryEvent(method="GET", url=url, attempt=1, error=ERROR, delay=2.0)
    policy = stored["policy"]
    assert policy == RetryPolicy(2, budget=policy.budget, retry_sdk_calls=True)
    assert [policy.budget.withdraw("api.example.com:443") for _ in range(3)] == [True, True, False]

    server.script(Reply(503))
    with stored["session"] as session:
        assert session.adapters["http://"].poolmanager.connection_pool_kw["maxsize"] == 3
        session.get(server.url)
        session.mount(server.url, stored["adapter"])
        session.get(server.url)
    assert len(server.received) == 2 + 4


@each_release
def test_loading_can_be_the_first_use_of_the_package(file, server):
    server.script(Reply(503, headers={"Retry-After": 0}))
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['session'].get(sys.argv[2])"
    python(code, file, server.url)
    assert len(server.received) == 2


def test_a_stored_cause_and_fault_are_kept():
    stored = pickle.loads((STORED / "0.3.pickle").read_bytes())
    assert (stored["no_response"].cause, stored["no_response"].fault) == ("dns", "network")
    assert (stored["blocked"].cause, stored["blocked"].fault) == (None, "network")


def assert_is_whole(error):
    wanted = {"attempt": 1, "cause": None, "fault": "vendor"}
    if type(error) is subclasses.Properties:
        wanted |= {"cause": "status 503", "fault": None}
    wanted |= subclasses.COMMON | subclasses.OWN[type(error)]
    assert {name: getattr(error, name) for name in wanted} == wanted


@pytest.mark.parametrize("kind", subclasses.OWN)
def test_a_subclass_keeps_its_own_fields(kind):
    error = kind(**subclasses.COMMON, **subclasses.OWN[kind])
    for each in (error, copy.copy(error), pickle.loads(pickle.dumps(error))):
        assert_is_whole(each)


# 0.3 could not make the three that have a `cause` of their own.
@pytest.mark.parametrize(("release", "count"), [("0.1", 7), ("0.2", 7), ("0.3", 4)])
def test_stored_subclasses_load_whole(release, count):
    errors = pickle.loads((STORED / "subclasses" / f"{release}.pickle").read_bytes())
    assert len(errors) == count
    for error in errors:
        assert_is_whole(error)


WHOLE = """
import base64, pickle, sys, requests
class Whole(requests.Session):
    def __getstate__(self): return vars(self)
"""


@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3"])
def test_a_stored_session_that_pickled_all_of_itself_retries(server, release):
    load = """
session = pickle.load(open(sys.argv[1], "rb"))
session.get(sys.argv[2])
pickle.loads(pickle.dumps(session)).get(sys.argv[2])
"""
    server.script(Reply(503))
    python(WHOLE + load, STORED / "whole_sessions" / f"{release}.pickle", server.url)
    assert len(server.received) == 2 + 2


def test_a_session_that_pickles_all_of_itself_retries_in_another_process(server):
    dump = """
from otel_errenvelope import RetryPolicy, with_retries
print(base64.b64encode(pickle.dumps(with_retries(Whole(), RetryPolicy(2, 0)))).decode())
"""
    data = python(WHOLE + dump).stdout
    assert re.findall(rb"otel_errenvelope\.([\w.]+)", base64.b64decode(data)) == [b"_old_names"]
    server.script(Reply(503))
    python(WHOLE + "pickle.loads(base64.b64decode(sys.argv[1])).get(sys.argv[2])", data, server.url)
    assert len(server.received) == 2


@pytest.mark.parametrize("name", ["VendorError", "RetryEvent", "RetryPolicy"])
def test_the_public_module_name_leaves_type_hints_readable(name):
    kind = getattr(otel_errenvelope, name)
    assert typing.get_type_hints(kind).keys() >= kind.__dataclass_fields__.keys()
