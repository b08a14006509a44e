"""Slows down repeated failed logins, for one name from one address. Nobody else is locked out."""

import time
from collections import OrderedDict
from dataclasses import dataclass

FREE_FAILURES = 3
MAX_PAUSE_SECONDS = 4
FORGOTTEN_AFTER_SECONDS = 900

_MAX_REMEMBERED = 10_000


@dataclass(slots=True)
class _Record:
    failures: int = 0
    next_turn: float = 0


class Throttle:
    def __init__(self) -> None:
        self._records: OrderedDict[tuple[str, str], _Record] = OrderedDict()

    def book_turn(self, who: tuple[str, str], longest: float) -> float | None:
        """Seconds to wait before the password is checked. None if the queue is longer than `longest`.

        The right password waits too, or guesses could be sent side by side and the slow answers not awaited.
        """
        record, now = self._records.get(who), time.monotonic()
        if record is None or record.failures < FREE_FAILURES or now > record.next_turn + FORGOTTEN_AFTER_SECONDS:
            return 0
        if record.next_turn - now > longest:
            return None
        pause = min(0.25 * 2 ** min(record.failures - FREE_FAILURES, 10), MAX_PAUSE_SECONDS)
        record.next_turn = max(record.next_turn, now) + pause
        return record.next_turn - now

    def note(self, who: tuple[str, str], *, succeeded: bool) -> None:
        record, now = self._records.pop(who, None), time.monotonic()
        if not succeeded:
            record = record if record and now < record.next_turn + FORGOTTEN_AFTER_SECONDS else _Record()
            self._records[who] = _Record(record.failures + 1, max(record.next_turn, now))
            if len(self._records) > _MAX_REMEMBERED:
                self._records.popitem(last=False)
