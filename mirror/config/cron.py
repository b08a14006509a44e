"""A cron line as cron reads it. APScheduler's own reading starts the week on Monday and joins the two days by AND."""

from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

_DAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun")
_SHORTHANDS = {"@hourly": "0 * * * *", "@daily": "0 0 * * *", "@weekly": "0 0 * * 0", "@monthly": "0 0 1 * *"}


def cron_trigger(line: str) -> Any:
    """Fires in the machine's time zone. Raises ValueError."""
    minute, hour, day, month, weekday = _SHORTHANDS.get(line, line).lower().split()
    time, weekdays = {"minute": minute, "hour": hour, "month": month}, _weekdays(weekday)
    if day.startswith("*") or weekday.startswith("*"):
        return CronTrigger(**time, day=day, day_of_week=weekdays)
    return OrTrigger([CronTrigger(**time, day=day), CronTrigger(**time, day_of_week=weekdays)])


def _weekdays(field: str) -> str:
    days: set[str] = set()
    for part in field.split(","):
        span, _, step = part.partition("/")
        ends = [0, 6] if span == "*" else [_DAYS.index(end) if end in _DAYS else int(end) for end in span.split("-", 1)]
        first, last = ends[0], 7 if ends[0] and not ends[-1] else ends[-1]
        if not 0 <= first <= last <= 7:
            raise ValueError(part)
        days.update(_DAYS[first : last + 1 : int(step or 1)])
    return ",".join(sorted(days))


def longest_gap(line: str, now: datetime) -> float:
    """The most seconds between two of the coming runs, over a week or so."""
    trigger, fired = cron_trigger(line), [now]
    while len(fired) < 3 or (len(fired) < 200 and fired[-1] - now < timedelta(days=8)):
        if (following := trigger.get_next_fire_time(None, fired[-1] + timedelta(seconds=1))) is None:
            break
        fired.append(following)
    return max(((b - a).total_seconds() for a, b in pairwise(fired)), default=0)
