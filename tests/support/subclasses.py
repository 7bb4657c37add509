"""Subclasses of `VendorError` as users could write them for 0.1, before it had these names."""

from dataclasses import dataclass

from otel_errenvelope import Category, VendorError


@dataclass(frozen=True, kw_only=True)
class Plain(VendorError):
    tenant: str = ""


@dataclass(frozen=True, kw_only=True, slots=True)
class Slotted(VendorError):
    tenant: str = ""


@dataclass(frozen=True, kw_only=True, slots=True)
class SlottedTwice(Slotted):
    region: str = ""


@dataclass(frozen=True, kw_only=True)
class OwnNames(VendorError):
    cause: object = None
    fault: str | None = None
    attempt: str = ""


@dataclass(frozen=True, kw_only=True, slots=True)
class SlottedOwnCause(VendorError):
    tenant: str = ""
    cause: object = None


class Properties(VendorError):
    @property
    def cause(self):
        return f"status {self.status}"

    @property
    def fault(self):
        return None


class HandSlotted(VendorError):
    __slots__ = ("tenant",)

    def __init__(self, tenant, **fields):
        super().__init__(**fields)
        object.__setattr__(self, "tenant", tenant)


COMMON = {"status": 503, "code": "down", "retryable": True, "category": Category.UNAVAILABLE}
OWN = {
    Plain: {"tenant": "t"},
    Slotted: {"tenant": "t"},
    SlottedTwice: {"tenant": "t", "region": "eu"},
    OwnNames: {"cause": "a full disk", "fault": None, "attempt": "first"},
    SlottedOwnCause: {"tenant": "t", "cause": ["a full disk"]},
    Properties: {},
    HandSlotted: {"tenant": "t"},
}
