"""Finds the failures that a response with a status of 2xx may hold."""
