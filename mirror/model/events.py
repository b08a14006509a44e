"""Things that happened and must outlive the catalog, and the details that each kind has."""

import uuid
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import ClassVar, Self

from mirror.model.package import Attributes
from mirror.model.redaction import redact


class EventKind(StrEnum):
    DISMISSAL = "dismissal"
    DELIVERY = "delivery"
    DEPOSIT = "deposit"  # an asynchronous ingest was acknowledged
    DEPOSIT_FAILURE = "deposit-failure"
    PLAN = "plan"
    AUDIT = "audit"
    DAMAGE = "damage"  # met in serving
    REPAIR = "repair"
    ACCEPTANCE = "acceptance"  # of a damaged container as it is
    WITHDRAWAL = "withdrawal"
    REINSTATEMENT = "reinstatement"
    UNFETCHED = "unfetched"  # a failure with no record that the harvest tape could hold
    RECORD_GONE = "record-gone"  # a reconcile has found that the producer no longer has it
    SOURCE_ACCESS = "source-access"  # the setting `access` of a source has changed
    SOURCE_RENAMED = "source-renamed"
    RIGHTS_PENDING = "rights-pending"  # a record that restricts stored files has failed
    RIGHTS_SETTLED = "rights-settled"  # a later record of that asset was taken
    EARLIER_FILES_CLOSED = "earlier-files-closed"  # that record made a version, so the restriction stays on the others
    VERSION_MISSED = "version-missed"  # an imported version that may close files was not stored
    RELISTING = "relisting"  # a rebuild has taken in versions that partners may have missed
    FORMAT_IDENTIFICATION = "format-identification"
    VIRUS_CHECK = "virus-check"
    # These are in the catalog only. The first two come from the harvest tapes, and the others are kept for a time.
    HARVEST_FAILURE = "harvest-failure"
    SIGNATURE_FAILURE = "signature-failure"
    VIEW_METADATA = "ViewDMD"
    VIEW_REPRESENTATION = "ViewRepresentation"
    DOWNLOAD = "DownloadRepresentation"


WITHDRAWAL_KINDS = (EventKind.WITHDRAWAL, EventKind.REINSTATEMENT)
ACCESS_KINDS = (EventKind.VIEW_METADATA, EventKind.VIEW_REPRESENTATION, EventKind.DOWNLOAD)


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """Something that happened and must outlive the catalog. Readers pass over kinds that they do not know."""

    id: str
    kind: str
    at: str
    subject: str = ""
    details: tuple[tuple[str, str], ...] = ()
    sequence: int = 0  # its place in the order of all events

    def __post_init__(self) -> None:
        object.__setattr__(self, "details", tuple((name, redact(value)) for name, value in self.details))


@dataclass(frozen=True, slots=True, kw_only=True)
class Details:
    """The details of one kind of event. Each is text, and is stored under its field's name unless it is empty."""

    KIND: ClassVar[EventKind]

    @classmethod
    def of(cls, event: Event) -> Self:
        stored = dict(event.details)
        return cls(**{field.name: stored.get(_stored_name(field.name), "") for field in fields(cls)})

    def about(self, subject: str, *, agent: Attributes = (), kind: EventKind | None = None) -> Event:
        """Make the event. Its commit gives it its time and its place."""
        own = [(_stored_name(field.name), getattr(self, field.name)) for field in fields(self)]
        details = tuple((name, value) for name, value in (*own, *agent) if value)
        return Event(id=uuid.uuid4().urn, kind=kind or self.KIND, at="", subject=subject, details=details)


def _stored_name(field_name: str) -> str:
    return "unknownLoss" if field_name == "unknown_loss" else field_name


@dataclass(frozen=True, slots=True, kw_only=True)
class Dismissal(Details):
    """An operator has closed a source's failure."""

    KIND = EventKind.DISMISSAL
    source: str = ""
    record: str = ""  # the SHA-256 of the record that failed
    gist: str = ""
    since: str = ""  # when the failure began
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class SkippedDelivery(Details):
    """An operator has given up on a version that a target refused."""

    KIND = EventKind.DISMISSAL
    target: str = ""
    sequence: str = ""
    package: str = ""
    remote_id: str = ""
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Delivered(Details):
    """A target has ingested a version."""

    KIND = EventKind.DELIVERY
    target: str = ""
    sequence: str = ""
    package: str = ""
    remote_id: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class DepositAccepted(Details):
    """An asynchronous ingest was acknowledged."""

    KIND = EventKind.DEPOSIT
    sip: str = ""  # in base64


@dataclass(frozen=True, slots=True, kw_only=True)
class DepositFailure(Details):
    """An asynchronous ingest has failed."""

    KIND = EventKind.DEPOSIT_FAILURE
    detail: str = ""
    started: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class PlanExecuted(Details):
    """A client has reported that it executed a preservation plan."""

    KIND = EventKind.PLAN
    plan: str = ""
    representation: str = ""
    outcome_xml: str = ""
    time: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class AuditResult(Details):
    """An audit has checked a container. With no `detail`, it is sound."""

    KIND = EventKind.AUDIT
    found: str = ""  # its SHA-256, or that it is missing
    listed: str = ""  # the digest of its rows in the catalog
    checked: str = ""
    damaged: str = ""  # the offsets of its damaged records
    fault: str = ""
    detail: str = ""
    unknown_loss: str = ""  # set if it lost records when no catalog could say which


@dataclass(frozen=True, slots=True, kw_only=True)
class DamageMet(Details):
    """Damage was met in serving a datastream."""

    KIND = EventKind.DAMAGE
    damaged: str = ""  # its offset
    detail: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Repair(Details):
    """A good copy has replaced a damaged one."""

    KIND = EventKind.REPAIR
    what: str = ""
    name: str = ""
    container: str = ""
    origin: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class DamageAccepted(Details):
    """A damaged container is taken as it is. With a reason, something in it is given up for lost."""

    KIND = EventKind.ACCEPTANCE
    found: str = ""
    fault: str = ""
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Withdrawal(Details):
    """An operator has withdrawn an asset."""

    KIND = EventKind.WITHDRAWAL
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Reinstatement(Details):
    """An operator has undone a withdrawal."""

    KIND = EventKind.REINSTATEMENT
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class RecordFailure(Details):
    """A record has failed. The kinds that follow from the harvest tape have these details too."""

    KIND = EventKind.UNFETCHED
    source: str = ""
    error: str = ""
    detail: str = ""
    commit: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class AccessChange(Details):
    """The setting `access` of a source has changed."""

    KIND = EventKind.SOURCE_ACCESS
    access: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class SourceRenamed(Details):
    """An operator has renamed a source. The subject is its old name."""

    KIND = EventKind.SOURCE_RENAMED
    to: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class RecordGone(Details):
    """A record has vanished, and left no deleted header that the harvest tape could hold."""

    KIND = EventKind.RECORD_GONE
    source: str = ""
    asset: str = ""
    outcome: str = ""
    commit: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class PendingRights(Details):
    """A record that restricts stored files has failed. RIGHTS_SETTLED has these details too."""

    KIND = EventKind.RIGHTS_PENDING
    source: str = ""
    record: str = ""  # its identifier
    origin: str = ""
    datestamp: str = ""  # at its origin
    number: str = ""  # of its version, if the source is a mirror


@dataclass(frozen=True, slots=True, kw_only=True)
class EarlierFilesClosed(Details):
    """A version has followed a failed record whose restriction no stored version states."""

    KIND = EventKind.EARLIER_FILES_CLOSED
    package: str = ""  # that version's identifier


@dataclass(frozen=True, slots=True, kw_only=True)
class MissedVersion(Details):
    """An imported version that may close files was not stored. No version from before it may open them."""

    KIND = EventKind.VERSION_MISSED
    package: str = ""  # its identifier
    datestamp: str = ""  # at its origin
    number: str = ""  # at the mirror that it came from, or 0
    closes: str = ""  # `nothing` that we know of, `some_files` or `everything`


@dataclass(frozen=True, slots=True, kw_only=True)
class Relisting(Details):
    """The versions with these datestamps take the time of this event as their datestamp."""

    KIND = EventKind.RELISTING
    first: str = ""
    last: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class FormatIdentified(Details):
    """A file has been compared with PRONOM's signatures. The subject is its SHA-256."""

    KIND = EventKind.FORMAT_IDENTIFICATION
    puid: str = ""
    name: str = ""
    note: str = ""
    tool: str = ""
    signatures: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class VirusScan(Details):
    """A file has been offered to the virus scanner, or released by an operator. The subject is its SHA-256."""

    KIND = EventKind.VIRUS_CHECK
    verdict: str = ""
    detail: str = ""
    tool: str = ""
    reason: str = ""
    by: str = ""


@dataclass(frozen=True, slots=True, kw_only=True)
class Visit(Details):
    """Someone has looked at a part of an entity. All of ACCESS_KINDS have these details."""

    KIND = EventKind.DOWNLOAD
    part: str = ""
    package: str = ""
