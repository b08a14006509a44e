"""When two base URLs are those of one OAI-PMH repository."""

import re

from mirror.model.redaction import public_address


def same_repository(one: str, other: str) -> bool:
    return repository_at(one) == repository_at(other)


def repository_at(url: str) -> str:
    """A move to HTTPS or a final slash makes no other repository."""
    address = re.sub(r"(?i)^https?://([^/]*)", lambda found: found[1].lower(), public_address(url))
    return address.rstrip("/?")
