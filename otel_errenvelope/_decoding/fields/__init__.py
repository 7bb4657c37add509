"""Finds what a response states: its code, message, request id and wait."""
