"""Turns a response into a `VendorError`. It imports no HTTP client and no OpenTelemetry."""
