"""The store beneath the retry loop, against a real redis-server. See also test_fleet.py."""

import asyncio
import hashlib
import logging
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib.util import find_spec

import pytest
import trustme

from otel_errenvelope import skip_waits
from otel_errenvelope._retry import pacing
from otel_errenvelope._retry.store import check, connection, fleet, link
from tests.support.manual import page
from tests.support.processes import python
from tests.support.redis_server import (
    PASSWORD,
    SECOND_PORT,
    RedisServer,
    eventually,
    needs_redis,
)

pytestmark = needs_redis

HOST = "api.example.com:443"
KEY = pacing.hold_key(HOST, ["Bearer sk-1234"])


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path) as redis:
        yield redis


@pytest.fixture
def join(redis, monkeypatch):
    """Makes the pacing of a new worker, with nothing in common with the others but the store."""
    joined = []

    def join(url=redis.url):
        joined.append(pacing.SharedPacing(pacing.Pacing(), fleet.Fleet(url)))
        joined[-1].fleet.start()
        joined[-1].fleet.wait_for_first_contact()
        return joined[-1]

    monkeypatch.setattr(fleet, "_LONGEST_SET_UP", 30)
    yield join
    for each in joined:
        each.fleet.close()


@pytest.fixture(autouse=True)
def _patience_with_redis(request, monkeypatch):
    """A busy machine must not make Redis look slow."""
    if "hung" not in request.node.name:
        monkeypatch.setattr(fleet, "PATIENCE", 30)
        monkeypatch.setitem(connection._OUR_OPTIONS, "socket_timeout", 30)


def set_tokens(redis, tokens, seconds_ago=0):
    seconds, microseconds = redis.admin.time()
    then = (seconds - seconds_ago) * 1000 + microseconds // 1000
    redis.admin.set(f"errenvelope:budget:{HOST}", f"{tokens} {then} {then}")


def drain(worker):
    return sum(worker.withdraw(HOST) for _ in range(120))


def is_sharing(worker, redis):
    host = f"probe-{time.monotonic_ns()}:1"
    return worker.withdraw(host) and redis.tokens(host) < 100


def test_workers_and_threads_never_overdraw_the_budget(join):
    workers, began = [join() for _ in range(4)], time.monotonic()
    with ThreadPoolExecutor(16) as threads:
        granted = sum(threads.map(drain, workers * 4))
    assert 100 <= granted <= 100 + (time.monotonic() - began) / 2
    assert workers[0].withdraw("other.example.com:443")


@pytest.mark.parametrize(("seconds_ago", "expected"), [(20, 10), (5000, 100), (-5000, 0)])
def test_the_budget_refills_by_the_stores_clock(redis, join, seconds_ago, expected):
    worker = join()
    set_tokens(redis, 0, seconds_ago)
    assert expected <= drain(worker) <= expected + 3


def test_a_success_returns_its_tokens_and_a_full_bucket_has_no_key(redis, join):
    worker = join()
    assert all(worker.withdraw(HOST) for _ in range(9))
    assert 0 < redis.admin.pttl(f"errenvelope:budget:{HOST}") <= 18_000
    worker.deposit(HOST, 9)
    assert worker.withdraw("in-order:1")
    assert redis.admin.keys("*example*") == []


def test_a_worker_that_never_failed_earns_tokens_for_the_others(redis, join):
    drain(join())
    healthy = join()
    for _ in range(500):
        healthy.deposit(HOST, 0)
    assert 50 <= eventually(lambda: (tokens := redis.tokens(HOST)) >= 50 and tokens) < 60


def test_successes_from_before_an_outage_pay_for_no_retry_in_it(redis, join, monkeypatch):
    monkeypatch.setattr(link, "_TICK", 30)
    drain(join())
    late = join()
    eventually(lambda: redis.listeners() == 2)
    for _ in range(500):
        late.deposit(HOST, 0)
    set_tokens(redis, 0, seconds_ago=-1)  # The bucket has been full since, and is drained again.
    assert not late.withdraw(HOST)


def test_a_workers_own_success_ends_a_refusal_at_once(join):
    worker = join()
    drain(worker)
    worker.deposit(HOST, 1)
    assert worker.withdraw(HOST)


def test_the_commands_that_the_manual_counts(redis, join, monkeypatch):
    """Pins the commands behind the load that docs/fleet.md gives.

    Commands were counted by `INFO commandstats`, those inside the script included, and CPU by
    `INFO cpu`, for Redis 7.0 over loopback on a virtual core of an AMD EPYC:

        heartbeat, every 30 s           2 requests, 5 commands, 0.05 ms and a PING
        a token taken or returned       1 request,  4 commands, 0.08 ms
        the same, on a low budget       1 request,  5 commands, 0.07 ms
        a hold that is known already    1 request,  3 commands, 0.05 ms
        a new hold, to 1,000 listeners  1 request,  8 commands, 13 ms

    A low budget is announced every 5 s, at the cost of a new hold. For 1,000 workers that each make
    10 calls a second:

        all is well                                67 requests a second, 0.3% of a core
        one call in 1,000 is retried               87 requests a second, 0.5%
        a total outage                             1,067 requests a second, 8%
        one `Retry-After` for all within a second  up to 25% for that second

    In an outage the load follows the number of workers and failing hosts, not the rate of calls.
    """
    monkeypatch.setattr(fleet, "_REFUSAL_LASTS", 30)
    worker = join()
    eventually(lambda: redis.admin.info("commandstats")["cmdstat_evalsha"]["calls"] == 2)
    redis.commands()
    for _ in range(1000):
        worker.held_for(KEY)
        worker.deposit(HOST, 0)
    worker.withdraw(HOST)
    assert redis.commands() == {"evalsha": 1, "time": 1, "get": 1, "set": 1}

    drain(worker)
    redis.commands()
    assert (drain(worker), redis.commands()) == (0, {})

    other = join()
    eventually(lambda: redis.admin.info("commandstats")["cmdstat_evalsha"]["calls"] == 2)
    redis.commands()
    other.hold(KEY, 30)
    eventually(lambda: worker.held_for(KEY))
    assert redis.commands() == dict.fromkeys(
        ["evalsha", "time", "zscore", "zadd", "zremrangebyrank", "pttl", "pexpire", "publish"], 1
    )


def test_a_hold_reaches_those_who_listen_and_those_who_come_later(redis, join):
    first, listening = join(), join()
    first.hold(KEY, 60)
    assert 30 < eventually(lambda: listening.held_for(KEY)) <= 60
    later = join()
    assert 30 < later.held_for(KEY) <= 60
    assert later.held_for(pacing.hold_key(HOST, ["Bearer sk-other"])) == 0
    assert later.held_for(pacing.hold_key("api.example.com:8443", ["Bearer sk-1234"])) == 0


def test_a_hold_grows_but_never_shrinks_and_lasts_an_hour_at_most(redis, join):
    first, second = join(), join()
    first.hold(KEY, 60)
    second.hold(KEY, 1)
    assert all(is_sharing(each, redis) for each in (first, second))
    assert 30 < join().held_for(KEY) <= 60
    second.hold(KEY, float("inf"))
    eventually(lambda: 3500 < first.held_for(KEY) <= 3600)
    assert 3500 < redis.admin.ttl("errenvelope:notices") <= 3600


def test_another_database_is_another_fleet(redis, join):
    first, same, other = join(), join(), join(f"{redis.url}/1")
    eventually(lambda: redis.listeners() == 2)
    first.hold(KEY, 60)
    drain(first)
    eventually(lambda: same.held_for(KEY))
    assert (other.withdraw(HOST), other.held_for(KEY)) == (True, 0)


def test_the_store_holds_no_quick_hash_of_a_credential_and_every_key_expires(redis, join):
    worker = join()
    worker.hold(KEY, 60)
    drain(worker)
    stored = str([redis.admin.keys(), redis.notices()])
    assert f"hold {HOST} " in stored
    for text in ("sk-1234", KEY.split()[1][:8], hashlib.sha256(b"Bearer sk-1234").hexdigest()[:8]):
        assert text not in stored
    assert [redis.admin.ttl(key) > 0 for key in redis.admin.scan_iter()] == [True, True]


def test_the_notices_are_bounded(redis, join):
    redis.admin.zadd("errenvelope:notices", {f"hold a:1 {n}": 2e12 + n for n in range(1024)})
    worker = join()
    worker.hold(KEY, 60)
    assert is_sharing(worker, redis)
    assert len(redis.notices()) == 1024


def test_what_others_write_there_does_no_harm(redis, join):
    first, second = join(), join()
    eventually(lambda: redis.listeners() == 2)
    for junk in (b"", b"\xff\xfe", b"nan hold a b", b"9" * 5000 + b" hold a b", b"5 news", b"5"):
        redis.admin.publish("errenvelope:notices:0", junk)
    redis.admin.set(f"errenvelope:budget:{HOST}", "junk")
    first.hold(KEY, 60)
    assert eventually(lambda: second.held_for(KEY))
    assert (first.withdraw(HOST), redis.tokens(HOST)) == (True, 99)


def test_a_restart_costs_one_warning_and_loses_no_hold(redis, join, logged):
    worker = join()
    worker.hold(KEY, 60)
    drain(worker)
    redis.kill()
    eventually(lambda: worker.withdraw(HOST))  # once the refusal has run out
    assert 99 <= drain(worker) < 110
    assert worker.held_for(KEY) > 0
    redis.start()
    eventually(lambda: is_sharing(worker, redis) and redis.listeners() == 1)
    assert join().held_for(KEY) > 0
    [warning] = logged()
    assert f"redis://127.0.0.1:{redis.port} cannot be used: the connection failed" in warning
    assert warning.endswith("this process has its own retry budget and holds.")


def test_a_store_that_is_down_at_the_start_is_joined_later(redis, join, logged, caplog):
    caplog.set_level(logging.DEBUG)
    redis.kill()
    worker = join()
    worker.hold(KEY, 60)
    assert 100 <= drain(worker) < 110
    redis.start()
    eventually(lambda: redis.notices() and len(logged()) == 2)
    assert [r.levelname for r in caplog.records if r.levelno > logging.DEBUG] == ["WARNING", "INFO"]
    assert PASSWORD not in caplog.text


def test_dropped_connections_and_forgotten_scripts_are_no_outage(redis, join):
    first, second = join(), join()
    eventually(lambda: redis.listeners() == 2)
    redis.admin.script_flush()
    redis.admin.client_kill_filter(_type="pubsub")
    redis.admin.client_kill_filter(_type="normal", skipme=True)
    first.hold(KEY, 60)
    assert is_sharing(first, redis)
    assert eventually(lambda: second.held_for(KEY))


def test_idle_connections_are_kept_alive(redis, join, monkeypatch):
    monkeypatch.setattr(link, "_TICK", 0.01)
    monkeypatch.setattr(link, "_HEARTBEAT", 0.02)
    first, second = join(), join()
    eventually(lambda: redis.admin.info("commandstats").get("cmdstat_ping", {}).get("calls", 0) > 4)
    assert eventually(redis.commands).get("subscribe") == 2
    first.hold(KEY, 60)
    assert eventually(lambda: second.held_for(KEY))


def test_a_hung_store_is_waited_for_once(redis, join, logged, monkeypatch):
    worker = join()
    redis.freeze()
    assert worker.withdraw(HOST)
    # Nothing can wait for an answer from here on, or the test would never end.
    monkeypatch.setattr(fleet, "PATIENCE", 3600)
    worker.hold(KEY, 60)
    worker.deposit(HOST, 1)
    assert (drain(worker) >= 100, worker.held_for(KEY) > 0) == (True, True)
    redis.thaw()
    eventually(lambda: is_sharing(worker, redis))
    [warning] = logged()
    assert "did not answer within 0.5 s" in warning


def run_beside_a_ticker(loop, awaited):
    """Its result, and how often another task ran meanwhile."""
    ticks = []

    async def tick(sleep):
        while True:
            await sleep(0.001)
            ticks.append(None)

    async def in_asyncio():
        ticker = asyncio.create_task(tick(asyncio.sleep))
        result = await awaited()
        ticker.cancel()
        return result

    async def in_trio():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(tick, trio.sleep)
            result = await awaited()
            nursery.cancel_scope.cancel()
        return result

    if loop == "asyncio":
        return asyncio.run(in_asyncio()), len(ticks)
    trio = pytest.importorskip("trio")
    return trio.run(in_trio), len(ticks)


@pytest.mark.parametrize("loop", ["asyncio", "trio"])
def test_tasks_draw_on_the_shared_budget(redis, join, loop):
    async def withdraw_thrice():
        return [await worker.withdraw_async(HOST) for _ in range(3)]

    worker = join()
    set_tokens(redis, 2, seconds_ago=-60)
    assert run_beside_a_ticker(loop, withdraw_thrice)[0] == [True, True, False]


@pytest.mark.parametrize("loop", ["asyncio", "trio"])
def test_a_hung_store_blocks_no_event_loop(redis, join, logged, loop):
    worker = join()
    redis.freeze()
    granted, ticks = run_beside_a_ticker(loop, lambda: worker.withdraw_async(HOST))
    assert (granted, ticks > 1, len(eventually(logged))) == (True, True, 1)


def test_a_cancelled_task_whose_loop_has_ended_harms_nobody(redis, join):
    async def give_up():
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(worker.withdraw_async(HOST), 0.01)

    worker = join()
    redis.freeze()
    asyncio.run(give_up())
    redis.thaw()
    assert is_sharing(worker, redis)


@pytest.mark.parametrize("loop", ["asyncio", "trio"])
def test_setting_up_in_an_event_loop_waits_for_nothing(redis, monkeypatch, loop):
    async def set_up():
        pacing.prepare(redis.url, share_rate_limits=True)
        pacing.disconnect(redis.url)

    monkeypatch.setattr(fleet, "_LONGEST_SET_UP", 3600)
    monkeypatch.setitem(connection._OUR_OPTIONS, "socket_timeout", 3600)
    redis.freeze()
    assert run_beside_a_ticker(loop, set_up) == (None, 0)


def test_no_store_is_used_while_waits_are_skipped(redis):
    with skip_waits() as waits:
        pacing.prepare(redis.url, share_rate_limits=True)
        assert pacing.current(redis.url).skipped is waits
        assert drain(pacing.current(redis.url)) >= 100
    assert redis.admin.keys() == []


def test_the_oldest_of_too_many_stores_is_disconnected(redis, monkeypatch):
    monkeypatch.setattr(pacing, "_MAX_STORES", 2)
    monkeypatch.setattr(link, "_TICK", 0.01)
    urls = [f"{redis.url}?client_name={name}" for name in "abc"]
    for url in urls:
        assert is_sharing(pacing.current(url), redis)
    eventually(lambda: sorted(c["name"] for c in redis.admin.client_list()) == ["", *"bbcc"])
    for url in urls:
        pacing.disconnect(url)
    eventually(lambda: len(redis.admin.client_list()) == 1)


_FORKS = """
import os, sys, time
from otel_errenvelope._retry import pacing

url, host, key = sys.argv[1:]
def wait_for_hold():
    for _ in range(3000):
        if pacing.current(url).held_for(key):
            return
        time.sleep(0.01)
    os._exit(1)

pacing.prepare(url, share_rate_limits=True)
assert pacing.current(url).withdraw(host)
children = []
for number in range(3):
    if not (child := FORK()):
        IN_CHILD
        granted = sum(pacing.current(url).withdraw(host) for _ in range(20))
        if number == 0:
            pacing.current(url).hold(key, 60)
        wait_for_hold()
        sys.exit(20 - granted)
    children.append(child)
assert all(pacing.current(url).withdraw(host) for _ in range(20))
wait_for_hold()
assert [os.waitpid(child, 0)[1] for child in children] == [0, 0, 0]
assert pacing.current(url).withdraw(host)
"""
_PATCH = "from gevent import monkey; monkey.patch_all()"
_PATIENT = """
from otel_errenvelope._retry.store import connection, fleet
fleet.PATIENCE = connection._OUR_OPTIONS["socket_timeout"] = 30
"""
# As uWSGI forks. The pause lets our threads go idle, as they are by the time that it forks.
_FORK_IN_C = "(time.sleep(0.3) or __import__('ctypes').PyDLL(None).fork())"


@pytest.mark.parametrize(
    ("first", "fork", "in_child"),
    [
        pytest.param("", "os.fork()", "pass", id="threads"),
        pytest.param("", _FORK_IN_C, "pass", id="without fork handlers"),
        pytest.param(_PATCH, "os.fork()", "pass", id="gevent"),
        pytest.param("", "os.fork()", _PATCH, id="gevent in the child only"),
    ],
)
def test_forked_children_share_with_their_parent(redis, first, fork, in_child):
    """uWSGI forks in C, without Python's fork handlers, and gevent turns threads into greenlets."""
    if _PATCH in (first, in_child) and not find_spec("gevent"):
        pytest.skip("gevent is not installed")
    code = first + _PATIENT + _FORKS.replace("FORK()", fork).replace("IN_CHILD", in_child)
    began = time.monotonic()
    done = python(code, redis.url, HOST, KEY, env={"PYTHONWARNINGS": "ignore"})
    assert done.stderr == ""
    assert 18 <= redis.tokens(HOST) <= 18 + (time.monotonic() - began) / 2


def test_a_greenlet_that_was_connecting_at_a_fork_says_nothing_in_the_child(redis):
    """Under gevent a greenlet survives a fork, unlike a thread."""
    if not find_spec("gevent"):
        pytest.skip("gevent is not installed")
    code = """
import os, socket, sys, time
from otel_errenvelope._retry import pacing

connect, children = socket.socket.connect, []
def connect_and_fork(*arguments):
    connect(*arguments)
    if not children:
        children.append(os.fork())
socket.socket.connect = connect_and_fork

pacing.prepare(sys.argv[1], share_rate_limits=False)
while not children:
    time.sleep(0.01)
assert all(pacing.current(sys.argv[1]).withdraw(f"{os.getpid()}:1") for _ in range(5))
assert children == [0] or os.waitpid(children[0], 0)[1] == 0
"""
    done = python(_PATCH + _PATIENT + code, redis.url, env={"PYTHONWARNINGS": "ignore"})
    assert (done.stderr, len(redis.admin.keys("errenvelope:budget:*"))) == ("", 2)


def test_a_forked_child_listens_before_its_first_call(redis):
    code = """
import os, sys, time, redis
from otel_errenvelope._retry import pacing
pacing.prepare(sys.argv[1], share_rate_limits=True)
if child := os.fork():
    admin = redis.Redis.from_url(sys.argv[1])
    while admin.pubsub_numsub("errenvelope:notices:0")[0][1] < 2:
        time.sleep(0.01)
    os.kill(child, 9)
    print("both listen")
else:
    time.sleep(30)
"""
    assert python(code, redis.url).stdout == "both listen\n"


_LAST_ACT = """
import sys
from otel_errenvelope._retry import pacing
pacing.prepare(sys.argv[1], share_rate_limits=True)
pacing.current(sys.argv[1]).hold(sys.argv[2], 60)
"""


def test_a_hold_from_just_before_the_exit_is_passed_on(redis, join):
    code = f"{_PATIENT}from otel_errenvelope._retry.store import link; link._LONGEST_CLOSE = 30"
    # OpenTelemetry's instrumentation imports pkg_resources at 0.48b0.
    env = {"PYTHONDEVMODE": "1", "PYTHONWARNINGS": "ignore:pkg_resources is deprecated"}
    done = python(code + _LAST_ACT, redis.url, KEY, env=env)
    assert (join().held_for(KEY) > 0, done.stderr) == (True, "")


def test_a_store_that_never_answers_does_not_keep_a_process_alive(redis):
    redis.freeze()
    assert python(_PATIENT.replace("30", "3600") + _LAST_ACT, redis.url, KEY).stderr == ""


def test_the_stores_traffic_makes_no_spans(redis, join, telemetry):
    stock = pytest.importorskip("opentelemetry.instrumentation.redis").RedisInstrumentor()
    stock.instrument(**telemetry.providers)
    try:
        with telemetry.tracer.start_as_current_span("job"):
            worker = join()
            worker.hold(KEY, 60)
            assert (drain(worker) >= 100, check(redis.url)) == (True, None)
        assert telemetry.spans() == []
        redis.admin.ping()
        assert telemetry.span().name == "PING"
    finally:
        stock.uninstrument()


def test_a_unix_socket_and_options_meant_for_other_clients(redis, join, tmp_path_factory):
    path = tmp_path_factory.mktemp("s") / "r"
    with RedisServer(path.parent, "--unixsocket", path) as other:
        options = "protocol=3&max_connections=5&retry_on_timeout=true&health_check_interval=1"
        url = f"unix://{path}?password={PASSWORD}&{options}"
        first, second = join(url), join(url)
        first.hold(KEY, 60)
        assert eventually(lambda: second.held_for(KEY))
        assert (is_sharing(first, other), check(url)) == (True, None)
        for each in (first, second):
            each.fleet.close()


def test_tls(tmp_path, join):
    authority = trustme.CA()
    ca, own = tmp_path / "ca.pem", tmp_path / "own.pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(own)
    tls = ("--tls-port", SECOND_PORT, "--tls-cert-file", own, "--tls-key-file", own)
    with RedisServer(tmp_path, *tls, "--tls-auth-clients", "no") as other:
        url = f"rediss://:{PASSWORD}@127.0.0.1:{other.second_port}"
        first, second = (join(f"{url}?ssl_ca_certs={ca}") for _ in range(2))
        first.hold(KEY, 60)
        assert eventually(lambda: second.held_for(KEY))
        assert is_sharing(first, other)
        assert check(url).startswith("TLS failed")
        for each in (first, second):
            each.fleet.close()


def user_url(redis, rules):
    redis.admin.execute_command("ACL", "SETUSER", "app", "on", f">{PASSWORD}", *rules.split())
    return redis.url.replace("//", "//app")


def test_the_rights_that_the_manual_lists_are_enough(redis, join):
    rules = page("fleet.md").partition("ACL SETUSER errenvelope on >password")[2].splitlines()[0]
    url = f"{user_url(redis, rules)}/2"
    first, second = join(url), join(url)
    first.hold(KEY, 60)
    assert eventually(lambda: second.held_for(KEY))
    assert (100 <= drain(first) + drain(second) < 150, check(url)) == (True, None)


def test_a_user_without_channels_still_shares_the_budget(redis, join, logged):
    url = user_url(redis, "~* +@all resetchannels")
    worker = join(url)
    worker.hold(KEY, 60)
    [warning] = eventually(logged)
    assert "lacks a permission" in warning
    assert is_sharing(worker, redis)
    assert join(url).held_for(KEY) > 0
    other_key = pacing.hold_key(HOST, [])
    join().hold(other_key, 60)
    assert eventually(lambda: worker.held_for(other_key))


def test_the_check_passes_and_leaves_nothing_behind(redis):
    assert check(redis.url) is None
    eventually(lambda: redis.admin.keys() == [] and len(redis.admin.client_list()) == 1)


def replica(redis):
    redis.admin.execute_command("REPLICAOF", "127.0.0.1", redis.port)
    return redis.url


def full(redis):
    redis.admin.config_set("maxmemory", 1)
    return redis.url


def without_password(redis):
    redis.admin.config_set("requirepass", "")
    return redis.url


@pytest.mark.parametrize(
    ("spoil", "problem"),
    [
        (lambda redis: redis.kill() or redis.url, "the connection failed"),
        (lambda redis: redis.url.replace("@", "x@"), "refused the user name or password"),
        (lambda redis: f"redis://127.0.0.1:{redis.port}", "refused the user name or password"),
        (without_password, "refused the user name or password"),
        (lambda redis: f"{redis.url}/99", "no such database"),
        (lambda redis: f"{redis.url}?{PASSWORD}=1", "does not accept the URL"),
        (lambda redis: f"{redis.url}?db={PASSWORD}", "does not accept the URL"),
        (lambda redis: user_url(redis, "~other:* &* +@all"), "lacks a permission"),
        (lambda redis: user_url(redis, "~* resetchannels +@all"), "lacks a permission"),
        (lambda redis: user_url(redis, "~* &* +@all -zadd"), "lacks a permission"),
        (replica, "read-only replica"),
        (full, "out of memory"),
    ],
)
def test_the_check_names_the_problem_and_no_secret(redis, spoil, problem):
    found = check(spoil(redis))
    assert problem in found
    assert PASSWORD not in found


def test_the_check_of_a_hung_store(redis):
    redis.freeze()
    assert "did not answer" in check(redis.url)


def test_the_check_of_a_cluster(tmp_path):
    options = ("--cluster-enabled", "yes", "--cluster-port", SECOND_PORT)
    with RedisServer(tmp_path, *options) as node:
        assert "not in cluster mode" in check(node.url)


@pytest.fixture
def cluster(request, tmp_path_factory):
    """The nodes of a cluster that is up, with the slots split evenly among them."""
    count, nodes = request.param, []
    with ExitStack() as stack:
        for index in range(count):
            options = ("--cluster-enabled", "yes", "--cluster-port", SECOND_PORT)
            node = stack.enter_context(RedisServer(tmp_path_factory.mktemp("node"), *options))
            slots = range(16384 * index // count, 16384 * (index + 1) // count)
            node.admin.execute_command("CLUSTER", "ADDSLOTS", *slots)
            for other in nodes:
                address = ("127.0.0.1", node.port, node.second_port)
                other.admin.execute_command("CLUSTER", "MEET", *address)
            nodes.append(node)
        eventually(
            lambda: all("state:ok" in n.admin.execute_command("CLUSTER", "INFO") for n in nodes)
        )
        yield nodes


@pytest.fixture
def stays_down(monkeypatch, caplog):
    """Whether a worker fails several more times, and the log never says that the store is back."""
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(link, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(link, "_LONGEST_PAUSE", 0.01)

    def stays_down(worker):
        failures, fail = [], worker.fleet._link.fail
        monkeypatch.setattr(worker.fleet._link, "fail", lambda why: failures.append(fail(why)))
        eventually(lambda: len(failures) >= 5 or "is back." in caplog.text)
        return "is back." not in caplog.text

    return stays_down


@pytest.mark.parametrize("cluster", [1, 3], indirect=True)
def test_a_cluster_is_named_as_the_cause_and_is_never_back(cluster, join, stays_down, logged):
    urls = [node.url for node in cluster] + [f"{cluster[0].url}/1"]
    for url in urls:
        worker = join(url)
        assert worker.withdraw(HOST)
        assert stays_down(worker)
        assert "it is a node of a Redis Cluster" in check(url)
        worker.fleet.close()
    assert ["it is a node of a Redis Cluster" in line for line in logged()] == [True] * len(urls)


@pytest.mark.parametrize(
    ("spoil", "mend"),
    [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("ACL SETUSER app resetkeys ~errenvelope:notices", "ACL SETUSER app ~*"),
        ("ACL SETUSER app -set", "ACL SETUSER app +set"),
        ("ACL SETUSER app -zadd", "ACL SETUSER app +zadd"),
        (f"LPUSH errenvelope:budget:{HOST} junk", f"DEL errenvelope:budget:{HOST}"),
    ],
)
def test_the_store_is_back_only_when_updates_work(redis, join, stays_down, logged, spoil, mend):
    worker = join(user_url(redis, "~* &* +@all"))
    redis.admin.execute_command(*spoil.split())
    worker.hold(KEY, 0.001)
    assert worker.withdraw(HOST)
    assert stays_down(worker)
    redis.admin.execute_command(*mend.split())
    eventually(lambda: len(logged()) == 2)
    assert is_sharing(worker, redis)
    _warning, back = logged()
    assert (back.endswith("is back."), redis.admin.keys("*invalid*")) == (True, [])


def test_the_check_of_something_that_is_no_redis():
    def answer():
        with listener.accept()[0] as client:
            client.recv(1024)
            client.sendall(f"HTTP/1.1 400 {PASSWORD}\r\n\r\n".encode())
            client.recv(1024)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=answer, daemon=True).start()
        found = check(f"redis://127.0.0.1:{listener.getsockname()[1]}")
    assert "not the expected one" in found
    assert PASSWORD not in found
