"""What a version's summary keeps of its rights, so that a copy from elsewhere can be held to them."""

from dataclasses import dataclass
from enum import StrEnum

from mirror.formats.metadata.rights import may_restrict, restricted_datastreams
from mirror.model.package import Datastream, Package
from mirror.model.versions import Version


class Mark(StrEnum):
    """These words are on tape, so they never change."""

    OPEN = ""
    CLOSED = "true"
    BY_A_FILE = "maybe"  # A metadata file decides, which may be a mere licence.
    UNEARNED = "unearned"
    UNKNOWN = "unknown"  # The summary is from before there were marks.


@dataclass(frozen=True, kw_only=True)
class MarkedDatastream(Datastream):
    """A datastream that was read from a summary."""

    mark: Mark


def mark_of(stream: Datastream) -> Mark:
    return stream.mark if isinstance(stream, MarkedDatastream) else Mark.UNKNOWN


def marks_in(version: Version) -> dict[str, Mark]:
    """Return the marks by id. A version that is known only from its summary keeps those that it has."""
    streams = version.package.datastreams()
    if any(isinstance(stream, MarkedDatastream) for stream in streams):
        return {stream.id: mark_of(stream) for stream in streams}
    marks = dict.fromkeys((stream.id for stream in streams), Mark.OPEN) | _marks_of_rights(version.package)
    return marks | {stream.id: Mark.UNEARNED for stream in streams if version.is_unearned(stream)}


def _marks_of_rights(package: Package) -> dict[str, Mark]:
    if not may_restrict(package):
        return {}
    perhaps = restricted_datastreams(package, read_file=None)
    surely = restricted_datastreams(package, lambda _stream: b"<rights/>")
    return dict.fromkeys(perhaps, Mark.BY_A_FILE) | dict.fromkeys(surely, Mark.CLOSED)
