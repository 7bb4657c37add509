"""No record of ours enters or waits for a log handler that is running.

The handlers ship records over HTTP, like those of Loki, Splunk and Slack. A hang was reported
against 0.3.0 for the first three.
"""

import logging
import queue
import threading
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from logging.handlers import BufferingHandler, MemoryHandler, QueueHandler, QueueListener

import pytest

from otel_errenvelope import RetryPolicy, with_retries
from tests.support.processes import python
from tests.support.server import Reply, failure

pytestmark = pytest.mark.usefixtures("patience", "logged")

APP = logging.getLogger("app")


@pytest.fixture(params=["log_errors", "give-up warning", "fault"])
def post(request, server, telemetry, monkeypatch):
    """A function that makes a failing call, which leads to one kind of our records."""

    def with_urllib():
        try:
            urllib.request.urlopen(server.url, b"").close()
        except urllib.error.HTTPError as response:
            response.close()

    server.script(failure(429, Retry_After="600"))
    if request.param == "give-up warning":
        requests = pytest.importorskip("requests")
        with with_retries(requests.Session(), RetryPolicy(share_rate_limits=False)) as session:
            yield lambda: session.post(server.url)
        return
    telemetry.instrument(log_errors=request.param == "log_errors")
    if request.param == "fault":
        monkeypatch.setattr("otel_errenvelope._decoding.responses.decode_body", None)
    yield with_urllib


@pytest.fixture
def install(monkeypatch):
    """Gives the application's logger and ours these handlers, and no others."""

    def add(*handlers):
        for name in ("app", "otel_errenvelope"):
            monkeypatch.setattr(logging.getLogger(name), "handlers", list(handlers))
            monkeypatch.setattr(logging.getLogger(name), "propagate", False)

    yield add
    for name in ("app", "otel_errenvelope"):
        logging.getLogger(name).handlers.clear()


def finishes(*jobs):
    threads = [threading.Thread(target=job, daemon=True) for job in jobs]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(10)
    return not any(thread.is_alive() for thread in threads)


class Shipper(logging.Handler):
    def __init__(self, ship):
        super().__init__()
        self.ship, self.names = ship, []

    def emit(self, record):
        self.names.append(record.name)
        self.ship()


class WithPlainLock(Shipper):
    def createLock(self):
        self.lock = threading.Lock()


class WithSemaphore(Shipper):
    def createLock(self):
        self.lock = threading.Semaphore()


class WithSecondLock(Shipper):
    def __init__(self, ship):
        super().__init__(ship)
        self.sending = threading.Lock()

    def emit(self, record):
        with self.sending:
            super().emit(record)

    def ship_on_timer(self):
        with self.sending:
            self.ship()


class WithOwnHandle(WithSecondLock):
    def createLock(self):
        self.lock = None

    def handle(self, record):
        self.emit(record)


class WaitingForWorker(Shipper):
    def emit(self, record):
        self.names.append(record.name)
        assert finishes(self.ship)


KINDS = [Shipper, WithPlainLock, WithSemaphore, WithSecondLock, WithOwnHandle, WaitingForWorker]


def test_two_handlers_in_two_threads(post, install):
    def ship():
        both_inside.wait(10)
        post()

    both_inside, handlers = threading.Barrier(2), [Shipper(ship), Shipper(ship)]
    install(*handlers)
    record = logging.makeLogRecord({"name": "app"})
    assert finishes(*(lambda each=each: each.handle(record) for each in handlers))
    assert [each.names for each in handlers] == [["app"], ["app"]]


class Batching(BufferingHandler):
    def __init__(self, ship):
        super().__init__(2)
        self.ship = ship

    def flush(self):
        if self.buffer:
            self.ship()
            self.buffer.clear()


@pytest.mark.parametrize("end", [lambda _: APP.warning("two"), Batching.flush, Batching.close])
def test_a_buffer_is_sent_once(post, install, server, end):
    install(handler := Batching(post))
    APP.warning("one")
    end(handler)
    assert len(server.received) == 1


def test_an_idle_buffer_gets_the_record_and_sends_it_with_the_next(post, install):
    batches = []
    install(handler := Batching(lambda: batches.append(len(handler.buffer))))
    APP.warning("one")
    post()
    APP.warning("two")
    assert batches == [3]


@pytest.mark.parametrize("is_target", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_a_handler_is_not_told_of_its_own_call(post, install, kind, is_target):
    handler = kind(post)
    install(MemoryHandler(1, target=handler) if is_target else handler)
    assert finishes(lambda: handler.handle(logging.makeLogRecord({"name": "app"})))
    assert handler.names == ["app"]


def test_a_handler_that_ships_on_a_timer(post, install):
    install(handler := WithSecondLock(post))
    assert finishes(handler.ship_on_timer)
    assert handler.names == []


def test_a_handler_behind_a_queue(post, install):
    handler, records = Shipper(post), queue.Queue()
    install(QueueHandler(records))
    listener = QueueListener(records, handler)
    listener.start()
    APP.warning("one")
    records.join()
    listener.stop()
    assert handler.names == ["app"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_idle_handler_gets_the_record_though_another_is_stuck(post, install, kind):
    idle, stuck = kind(lambda: None), Shipper(None)
    install(stuck, idle)
    with stuck.lock:
        assert finishes(post)
    assert (len(idle.names), stuck.names) == (1, [])


def test_a_record_that_was_left_out_does_not_use_up_its_turn(post, install):
    install(handler := Shipper(post))
    APP.warning("one")
    post()
    assert [name.partition(".")[0] for name in handler.names] == ["app", "otel_errenvelope"]


def test_other_threads_logging_to_a_stream_costs_no_record(server, telemetry, install, tmp_path):
    def chatter():
        while not done.is_set():
            APP.warning("chatter")

    telemetry.instrument(log_errors=True)
    server.respond = lambda request: Reply(400, {"code": request.target[1:]})
    install(handler := logging.FileHandler(tmp_path / "log"))
    done = threading.Event()
    with ThreadPoolExecutor() as pool:
        for _ in range(3):
            pool.submit(chatter)
        try:
            for number in range(20):
                with pytest.raises(urllib.error.HTTPError) as caught:
                    urllib.request.urlopen(f"{server.url}/code_{number}")
                caught.value.close()
        finally:
            done.set()
    handler.close()
    assert (tmp_path / "log").read_text().count("failed: status=400") == 20


def test_a_hook_on_call_handlers_sees_the_record(post, monkeypatch):
    """This is how sentry-sdk's `LoggingIntegration` gets its records."""
    seen, usual = [], logging.Logger.callHandlers
    monkeypatch.setattr(
        logging.Logger, "callHandlers", lambda self, r: (usual(self, r), seen.append(r.name))
    )
    post()
    assert len([name for name in seen if name.startswith("otel_errenvelope")]) == 1


@pytest.mark.parametrize("closing", ["shutdown()", "config.dictConfig({'version': 1})"])
def test_a_flush_that_waits_for_its_thread_while_logging_is_locked(server, closing):
    server.script(failure(503))
    program = f"""
import logging.config, threading, urllib.request, otel_errenvelope

def call():
    try:
        urllib.request.urlopen("{server.url}")
    except OSError as error:
        error.close()

class Shipper(logging.Handler):
    def flush(self):
        thread = threading.Thread(target=call, daemon=True)
        thread.start()
        thread.join(10)
        print("stuck" if thread.is_alive() else "shipped")

    def emit(self, record):
        print("entered")

logging.getLogger().addHandler(Shipper())
otel_errenvelope.instrument(log_errors=True)
logging.{closing}
"""
    assert set(python(program).stdout.split()) == {"shipped"}
