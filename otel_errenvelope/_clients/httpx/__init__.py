"""Observes and retries the calls of httpx and httpx2, whose classes are distinct but alike."""
