"""Listens for the named steps of commits, seals and recoveries in this process."""

import sys
from contextlib import contextmanager

_listeners = []

sys.addaudithook(lambda event, details: event == "mirror.step" and [listen(*details) for listen in _listeners])


@contextmanager
def at_step(step, action):
    _listeners.append(lambda reached: reached == step and action())
    try:
        yield
    finally:
        _listeners.pop()
