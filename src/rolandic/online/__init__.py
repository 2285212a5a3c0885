"""Decoding a live LSL stream, and playing a recording as one. Start reading in `session`."""
