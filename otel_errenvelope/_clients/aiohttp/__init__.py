"""Observes and retries the calls of aiohttp."""
