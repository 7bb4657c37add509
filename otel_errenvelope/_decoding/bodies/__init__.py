"""Turns the bytes of a body into a document: decompression, JSON, XML and forms."""
