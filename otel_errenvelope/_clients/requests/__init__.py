"""Observes and retries the calls of requests."""
