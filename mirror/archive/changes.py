"""What can be handed to a commit, and what comes back."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field

from mirror.archive.spool.spool import Spooled
from mirror.formats.containers.tape_payloads import Received
from mirror.model.claims import Claim, Outcome
from mirror.model.errors import Problem
from mirror.model.events import Event
from mirror.model.package import Attributes, Package, Verified
from mirror.model.versions import Version


@dataclass(frozen=True, kw_only=True)
class Submission:
    """A verified package for the one ingest, or without one, a deletion."""

    claim: Claim
    package: Package | None = None
    sets: tuple[str, ...] = ()
    verified: Verified = Verified.NONE
    content: Mapping[str, Spooled] = field(default_factory=dict)  # by SHA-256; what is not here, we hold
    checked: Mapping[str, Verified] = field(default_factory=dict)  # by SHA-256, what our checks have earned
    started: str = ""
    agent: Attributes = ()  # who makes it here; every write of theirs is a version
    events: tuple[Event, ...] = ()  # they happen only if it makes a version
    package_id: str = ""  # one that it brings along; we never store it twice
    withdrawn_there: Container[str] = ()  # assets whose withdrawals came with it, and say what holds for its asset


@dataclass(frozen=True, kw_only=True)
class RecordChange:
    """What came of one record: a submission, or an outcome that is settled already."""

    source: str
    identifier: str
    received: Received | None = None
    submission: Submission | None = None
    outcome: Outcome = Outcome.FAILED
    problems: tuple[Problem, ...] = ()
    asset: str = ""
    is_a_record: bool = True  # It came from a source, whose table of records must hear of it.
    restricts: tuple[str, ...] = ()  # It has failed, and its rights would close a file of each of these assets.
    claim: Claim | None = None  # of a harvested record, even if it has failed
    ends_an_orphan: bool = False  # It is a deletion that holds only if no record of the source names the asset.

    @property
    def content_size(self) -> int:
        return sum(content.size for content in self.submission.content.values()) if self.submission else 0

    def discard_content(self) -> None:
        for content in self.submission.content.values() if self.submission else ():
            content.discard()


@dataclass(frozen=True, kw_only=True)
class Position:
    """Where the next harvest of one list starts."""

    source: str
    url: str
    prefix: str
    spec: str
    position: str


@dataclass(frozen=True)
class Result:
    outcome: Outcome
    problems: tuple[Problem, ...] = ()
    version: Version | None = None
    is_outdated: bool = False  # A later record has failed, and this one ends neither that failure nor its restriction.


@dataclass(frozen=True)
class GoodCopy:
    """Verified bytes, in place of damaged ones."""

    content: Spooled
    media_type: str


@dataclass(frozen=True)
class VersionRepair:
    """A version, in place of its damaged tape record."""

    version: Version


@dataclass(frozen=True)
class RecordRepair:
    """The producer's record of a version, in place of the damaged one. A deletion needs none."""

    version: Version
    received: Received | None


@dataclass(frozen=True)
class EventRepair:
    """An event, in place of its damaged tape record."""

    event: Event


Change = RecordChange | Position | Event | GoodCopy | VersionRepair | RecordRepair | EventRepair
