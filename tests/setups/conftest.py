import socket

import pytest

from tests.support.server import Reply, Server

from . import products as _products


@pytest.fixture(scope="session")
def _guard():
    if not _products.VENV.exists():
        pytest.fail("run these tests with `make setup-test`")
    _products.install_guard()


@pytest.fixture
def backend():
    """Stands in for each product's collector or agent."""
    with Server() as backend:
        backend.script(Reply(200, {}))
        yield backend


@pytest.fixture
def products(_guard, backend, tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as statsd:
        statsd.bind(("127.0.0.1", 0))
        products = _products.Products(
            tmp_path, _products.switches(backend, statsd.getsockname()[1])
        )
        yield products
    assert products.refusals.read_text() == ""
