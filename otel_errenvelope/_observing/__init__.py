"""Follows each attempt of a call and records its verdict, for any client. Start at `call.py`."""
