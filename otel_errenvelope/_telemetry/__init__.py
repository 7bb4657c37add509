"""Finds the stock spans, and writes verdicts to spans, metrics and the log."""
