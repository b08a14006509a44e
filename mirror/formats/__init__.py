"""Bytes to values and back. No sockets, clocks or database."""
