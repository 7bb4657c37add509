"""Decides an error's category, its fault and whether trying again can help."""
