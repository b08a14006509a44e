"""Turns counts, sizes and other people's text into words for a message."""

import hashlib
import html
import re

from mirror.model.redaction import redact_message

_LONG_NUMBER = re.compile(r"&#0*([0-9]{1,8})[0-9]*")  # `html.unescape` breaks on thousands of digits.


def one_line(text: str, limit: int = 300) -> str:
    """Make other people's text safe for a terminal or a log line."""
    shown = text[: 4 * limit]
    if not shown.isprintable():
        shown = "".join(char if char.isprintable() else " " for char in shown)
    shown = " ".join(shown.split())
    return shown if len(shown) <= limit else shown[: limit - 1] + "…"


def excerpt(text: str, limit: int = 300) -> str:
    """Return one line for a message. Secrets go first, as the redaction might not know the half that a cut leaves."""
    return one_line(redact_message(text[: 4 * limit + 10_000]), limit)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def as_key(text: str, limit: int = 2000) -> str:
    """Return the text itself, or if it has more bytes than an index takes, its start and its digest."""
    data = text.encode(errors="replace")
    if len(data) <= limit:
        return text
    return data[: limit - 33].decode(errors="ignore") + "~" + hashlib.sha256(data).hexdigest()[:32]


def readable_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.{0 if unit == 'B' else 1}f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def readable_duration(seconds: float) -> str:
    for unit, length in (("day", 86400), ("hour", 3600), ("minute", 60)):
        if seconds >= 2 * length:
            return f"about {counted(round(seconds / length), unit)}"
    return "a minute or two" if seconds >= 60 else "under a minute"


def unescaped(text: str) -> str:
    """Return the text with HTML's character references read."""
    return html.unescape(_LONG_NUMBER.sub(r"&#\1", text))
