"""Times travel as UTC text, `2026-01-31T12:00:00Z`, which sorts as it reads. A datestamp may be a bare day."""

import re
from datetime import UTC, datetime, timedelta

CLOCK_SLACK_SECONDS = 60  # Two good clocks may differ by this much.
_DAY = re.compile(r"\d{4}-\d\d-\d\d", re.ASCII)


def stamp(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="seconds")[:19] + "Z"


def now() -> str:
    return datetime.now(UTC).isoformat()[:19] + "Z"


def moment(text: str) -> datetime:
    """Raise ValueError for anything but ISO 8601. A time with no zone counts as UTC."""
    parsed = datetime.fromisoformat(text)
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def normalise(text: str) -> str:
    """Return a producer's datestamp as a day or a UTC second; empty if it is no date at all."""
    text = re.sub(r"\s*\n\s*", "", text).strip()
    try:
        parsed = moment(text.upper())
        return text if _DAY.fullmatch(text) else stamp(parsed)
    except (ValueError, OverflowError):
        return ""


def is_day(datestamp: str) -> bool:
    return _DAY.fullmatch(datestamp) is not None


def shifted(text: str, seconds: float) -> str:
    return stamp(moment(text) + timedelta(seconds=seconds))


def for_zip(text: str) -> tuple[int, int, int, int, int, int]:
    """Return the nearest time that a ZIP file can hold, since a wrong clock may have given any year."""
    return moment(min(max(text, "1980-01-01"), "2107-12-31")).timetuple()[:6]


def unless_future(text: str, present: str) -> str:
    """Return the time of something that has happened, or nothing if a wrong clock has put it in the future."""
    return "" if text > present and text > shifted(present, CLOCK_SLACK_SECONDS) else text


def is_older(one: str, other: str) -> bool:
    """Compare at the coarser granularity of the two. An unknown time is older than nothing."""
    length = min(len(one), len(other))
    return one[:length] < other[:length]
