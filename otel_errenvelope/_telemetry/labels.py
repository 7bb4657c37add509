"""Metric labels. Hosts and codes come from outside, so their distinct values are capped."""

from __future__ import annotations

from collections import Counter

from .._model import Scalar, VendorError
from .._text import shortened
from . import attributes

OTHER = "_OTHER"
MAX_HOSTS = 100
MAX_CODES_PER_HOST = 100
MAX_CODES = 500


class Labels:
    """Gives the first hosts and codes their own label, and later ones `_OTHER`.

    Each vendor may have `MAX_HOSTS` hosts. Hosts without a profile get `MAX_HOSTS`, and as many
    again for those that fail, so that a crawler's successes crowd out no errors. All metrics name a
    host alike. Threads that race at a cap may each add one value past it.
    """

    def __init__(self) -> None:
        self._hosts: set[str] = set()
        self._hosts_taken: Counter[str | bool] = Counter()
        self._codes: dict[str, set[str]] = {}
        #: Vendors with a profile share `MAX_CODES` codes, and all other hosts as many again.
        self._codes_taken: Counter[bool] = Counter()
        #: Without this cache, an error costs more than `benchmarks.bytecodes` allows.
        self._cached: dict[object, dict[str, Scalar]] = {}

    def host(self, host: str, vendor: str | None, status: int) -> str:
        """Return the label for `host`: its name, or `_OTHER` if it is new and there is no room."""
        host = shortened(host)
        if host not in self._hosts:
            allowance = vendor or not 0 < status < 400
            if self._hosts_taken[allowance] >= MAX_HOSTS:
                return OTHER
            self._hosts_taken[allowance] += 1
            self._hosts.add(host)
        return host

    def of_call(self, host: str, vendor: str | None, status: int = 0) -> dict[str, Scalar]:
        """Return the labels that a call with this status has. The status 0 is no response."""
        return labelled(self.host(host, vendor, status), vendor)

    def of_error(self, host: str, status: int, error: VendorError) -> dict[str, Scalar]:
        """Return the labels of `errenvelope.errors` for `error`, in a dict that is shared."""
        verdict = (error.category, error.retryable, error.fault, error.cause)
        key = (host, error.vendor, error.code, verdict)
        labels = self._cached.get(key)
        if labels is None:
            labels = self._admit(host, status, error)
            if len(self._cached) >= MAX_CODES:
                self._cached.clear()
            if labels[attributes.SERVER_ADDRESS] != OTHER:  # A success may yet admit the host.
                self._cached[key] = labels
        return labels

    def _admit(self, host: str, status: int, error: VendorError) -> dict[str, Scalar]:
        """Build an error's labels, and give its host and code their own if there is room."""
        labels = self.of_call(host, error.vendor, status)
        if error.code is not None:
            known = self._codes.setdefault(str(labels[attributes.SERVER_ADDRESS]), set())
            allowance = error.vendor is not None
            has_room = len(known) < MAX_CODES_PER_HOST and self._codes_taken[allowance] < MAX_CODES
            if error.code not in known and has_room:
                known.add(error.code)
                self._codes_taken[allowance] += 1
            labels[attributes.CODE] = error.code if error.code in known else OTHER
        labels[attributes.CATEGORY] = str(error.category)
        labels[attributes.RETRYABLE] = error.retryable
        labels[attributes.FAULT] = error.fault
        if error.cause is not None:
            labels[attributes.CAUSE] = error.cause
        return labels


def labelled(host: str, vendor: str | None) -> dict[str, Scalar]:
    """Return the metric labels for a host's label and its vendor."""
    labels: dict[str, Scalar] = {attributes.SERVER_ADDRESS: host}
    if vendor is not None:
        labels[attributes.VENDOR] = vendor
    return labels
