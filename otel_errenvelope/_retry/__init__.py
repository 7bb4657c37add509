"""Sends a failed request again, for any client library. Start reading at `loop`."""
