"""The one rule for exports and tapes, whose versions may come in any order, come twice, or fail.

A version that may close files counts even if it is not stored: it is noted with its place in the asset's history.
While our newest version is behind such a place, the whole asset waits, and its files need a login.
Once our newest version is not, the files that only our earlier versions have stay closed.
"""

import logging
import re
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from itertools import takewhile

from mirror.archive.archive import Archive
from mirror.archive.changes import RecordChange
from mirror.archive.tables.pending_rights import pending_among
from mirror.archive.tables.version_index import head_of
from mirror.config.settings import IMPORT
from mirror.formats.metadata.rights import may_restrict
from mirror.formats.packages.comparison import same_content
from mirror.model.claims import Head, Outcome
from mirror.model.errors import Damaged
from mirror.model.events import EarlierFilesClosed, Event, EventKind, MissedVersion, PendingRights
from mirror.model.package import Package
from mirror.model.times import is_older
from mirror.model.versions import Version
from mirror.workflows.importing.importer import ALL_EVENTS, Importer, is_from_an_inbox_tape

_DATED_WAIT = re.compile(r"(?P<package>.*) dated (?P<datestamp>\S*)")
_FROM_THE_INBOX = " from the inbox"  # ends the package id in a note or a wait
_log = logging.getLogger(__name__)

Changes = Iterator[RecordChange | Event | None]
"""After a None, all that came before must be committed first."""


class Closes(IntEnum):
    NOTHING = 0
    SOME_FILES = 1
    EVERYTHING = 2

    @classmethod
    def of_package(cls, package: Package) -> "Closes":
        return cls.SOME_FILES if may_restrict(package) else cls.NOTHING

    @classmethod
    def of_version(cls, version: Version) -> "Closes":
        if version.lineage.deleted:
            return cls.EVERYTHING
        is_any_unearned = any(map(version.is_unearned, version.package.datastreams()))
        return cls.SOME_FILES if is_any_unearned else cls.of_package(version.package)


@dataclass(frozen=True, slots=True)
class Place:
    """Where a version stands in its asset's history."""

    datestamp: str  # at its origin
    number: int  # at the mirror that it came from, or 0
    closes: Closes

    def is_behind(self, other: "Place") -> bool:
        """Either the date or the number may say so. If neither tells them apart, the more open one is behind."""
        if self._precedes(other):
            return True
        return not other._precedes(self) and self.closes < other.closes

    def _precedes(self, other: "Place") -> bool:
        return is_older(self.datestamp, other.datestamp) or 0 < self.number < other.number


def is_dated(wait: PendingRights) -> bool:
    return _DATED_WAIT.fullmatch(wait.record) is not None


def without_its_date(wait: PendingRights) -> PendingRights:
    """Another mirror may wait for more than the version that it names, so no version ends its wait here."""
    dated = _DATED_WAIT.fullmatch(wait.record)
    return replace(wait, record=f"{dated['package']} or later") if dated else wait


def warn_of_waits(archive: Archive, assets: set[str]) -> None:
    """What an earlier import or the inbox has missed may keep these closed, whatever this import has asked for."""
    for asset in sorted(pending_among(archive.catalog, assets)):
        wait = _dated_wait(archive.events.about(asset, ALL_EVENTS))
        dated = _DATED_WAIT.fullmatch(wait.record) if wait else None
        awaited = f"its version of {dated['datestamp']}" if dated else "a version"
        _log.warning("%s: its files still need a login, as %s may close them and none here outdates it", asset, awaited)


class DatedVersions:
    """Whatever came before for the asset must be committed when a method is called."""

    def __init__(self, importer: Importer) -> None:
        self._importer = importer
        self._archive = importer.archive

    def changes(
        self, change: RecordChange, asset: str, package_id: str, place: Place, along: Sequence[RecordChange] = ()
    ) -> Changes:
        """Give the change that a version makes, with whatever must close or open because of it."""
        if change.submission:
            yield from self._offered(change, package_id, place, along)
            return
        if change.outcome is Outcome.STALE and not self._is_held(asset, place):
            _log.warning("%s: its version of %s is not stored, as we hold a later one", asset, place.datestamp)
        if place.closes and (change.problems or change.outcome is Outcome.STALE):
            yield from self.missed(asset, package_id, place)
        yield change

    def missed(self, asset: str, package_id: str, place: Place) -> Changes:
        """The version may close files, and cannot be stored."""
        is_held = self._archive.versions.package(package_id) is not None
        if is_held or not self._importer.has_a_say(asset):
            return
        events = self._note(asset, self._marked(package_id), place)
        # The inbox dates its versions by their arrival, which proves nothing.
        if self._importer.is_unattended or self._are_we_behind(asset, place):
            events += self._wait(asset, self._marked(package_id), place)
        else:
            events += self._late_closing(asset, package_id)
        if events:
            yield from [*events, None]

    def note_for_later(self, name: str, package_id: str, place: Place) -> Changes:
        """The version may close files of an asset that we cannot name yet."""
        if events := self._note(name, package_id, place):
            yield from [*events, None]

    def missed_as(self, name: str, asset: str) -> Changes:
        """What was missed under the name is the asset's, and counts once. The inbox speaks for no source."""
        for package_id, place in _noted_places(self._events(name)):
            own_id = uuid.uuid5(uuid.NAMESPACE_URL, f"{asset} {package_id}").urn
            if not package_id.endswith(_FROM_THE_INBOX) and self._note(asset, own_id, place):
                yield from self.missed(asset, own_id, place)

    def doubt(self, asset: str, package_id: str, place: Place) -> list[Event]:
        """This version comes last on the tapes, but one at that place, which may close files, may be the true last."""
        name = self._marked(f"{package_id} in doubt")
        if not (self._importer.has_a_say(asset) and (note := self._note(asset, name, place))):
            return []
        _log.warning("%s has changed in two histories of the other mirror, and either may be the later", asset)
        return note + self._wait(asset, self._marked(package_id), place)

    def settlement(self, wait: Event) -> list[Event]:
        """End a wait that had another cause. It goes on if a version was missed that ours do not make up for."""
        asset = wait.subject
        settled = PendingRights.of(wait).about(asset, kind=EventKind.RIGHTS_SETTLED)
        missed = self._missed_places(asset, self._events(asset))
        if not missed:
            return [settled]
        for package_id, place in missed:
            if self._are_we_behind(asset, place):
                return [_wait_for(asset, package_id, place)]
        return [*self._closing(asset), settled]

    def _offered(self, change: RecordChange, package_id: str, place: Place, along: Sequence[RecordChange]) -> Changes:
        asset = change.asset
        head = self._importer.head(asset)
        events = self._events(asset)
        wait = _dated_wait(events)
        deletion = self._importer.deletion_again(change, head)
        to_pass = self._missed_places(asset, events)
        if head and not deletion and self._may_go_back(change, head, place):
            noted = {name.removesuffix(_FROM_THE_INBOX) for name, _ in to_pass}  # A note has the date that it stated.
            to_pass += [(name, other) for name, other in self._newest_if_it_closes(head) if name not in noted]
        ahead = [(name, other) for name, other in to_pass if place.is_behind(other)]
        is_same = bool(head and (ahead or wait or place.closes)) and self._changes_nothing(change)
        closing: list[Event] = []
        if ahead and not is_same:
            for name, other in ahead:
                closing += self._note(asset, name, other)
            closing += self._wait(asset, *ahead[0])
        # Nothing else keeps the date of one that makes no version, or that the inbox dates by its arrival.
        loses_its_date = self._importer.is_unattended or (head and is_same and not _keeps_the_date(head, change, place))
        if place.closes and loses_its_date:
            closing += self._note(asset, self._marked(package_id), place)
        yield from closing
        yield from [change, *deletion, *along]
        if closing or wait:
            yield None
        if wait and not ahead and (is_same or self._importer.head(asset) != head):
            yield from [*self._closing(asset), wait.about(asset, kind=EventKind.RIGHTS_SETTLED), None]

    def _is_held(self, asset: str, place: Place) -> bool:
        """A harvest or an export may have brought the version under another package id."""
        return any(
            held.lineage.origin.datestamp == place.datestamp and place.number in (0, held.custody.upstream_number)
            for held in self._importer.newest_first(asset)
        )

    def _are_we_behind(self, asset: str, place: Place) -> bool:
        """An edit made here knows nothing of what was missed, so it stands where the version that it edited does."""
        head = self._importer.head(asset)
        brought = next((version for version in self._importer.newest_first(asset) if not version.custody.agent), None)
        if head is None or brought is None or is_from_an_inbox_tape(brought.lineage):
            return True
        return self._place_of(head if brought.sequence == head.sequence else head_of(brought)).is_behind(place)

    def _may_go_back(self, change: RecordChange, head: Head, place: Place) -> bool:
        """The ingest takes an older version if it has another origin, or if the origin's clock went back."""
        assert change.submission
        claim = change.submission.claim
        if (claim.is_current and not claim.is_unattended) or claim.comes_after == head.sequence:
            return False
        return place.is_behind(_dates_of(head, Closes.EVERYTHING))

    def _newest_if_it_closes(self, head: Head) -> list[tuple[str, Place]]:
        place = self._place_of(head)
        newest = self._archive.versions.newest(head.identifier)
        return [(newest.package_id, place)] if newest and place.closes else []

    def _changes_nothing(self, change: RecordChange) -> bool:
        assert change.submission
        package = change.submission.package
        newest = self._newest(change.asset)
        if newest is None:
            return False
        if package is None or newest.lineage.deleted:
            return package is None and newest.lineage.deleted
        return same_content(package, newest.package)

    def _newest(self, asset: str) -> Version | None:
        """Return None too if it cannot be read."""
        listing = self._archive.versions.newest(asset)
        try:
            return self._archive.versions.load(listing) if listing else None
        except Damaged:
            return None

    def _place_of(self, head: Head) -> Place:
        newest = self._newest(head.identifier)
        return _dates_of(head, Closes.of_version(newest) if newest else Closes.SOME_FILES)

    def _events(self, asset: str) -> list[Event]:
        return self._archive.events.about(asset, ALL_EVENTS)

    def _missed_places(self, asset: str, events: list[Event]) -> list[tuple[str, Place]]:
        """What the inbox has missed counts only until a source sends a record, whatever date it gave."""
        recent = list(takewhile(lambda event: not _is_settled_by_a_source(event), events))
        wait = _dated_wait(events)
        if _noted_places(recent) and not wait and self._has_come_from_a_source(asset):
            recent = []  # Nothing was waiting, so no event tells of the source's record.
        earlier = _noted_places(events[len(recent) :])
        places = _noted_places(recent) + [each for each in earlier if not each[0].endswith(_FROM_THE_INBOX)]
        # The wait of an earlier release has no note beside it.
        if wait and (dated := _DATED_WAIT.fullmatch(wait.record)):
            places.append((dated["package"], Place(dated["datestamp"], 0, Closes.NOTHING)))
        return places

    def _has_come_from_a_source(self, asset: str) -> bool:
        return any(listing.source != IMPORT for listing in self._archive.versions.history(asset))

    def _marked(self, package_id: str) -> str:
        return package_id + _FROM_THE_INBOX if self._importer.is_unattended else package_id

    def _note(self, asset: str, package_id: str, place: Place) -> list[Event]:
        note = MissedVersion(
            package=package_id, datestamp=place.datestamp, number=str(place.number), closes=place.closes.name.lower()
        )
        return self._once(note.about(asset), f"missed {asset} {package_id} {note.closes}")

    def _wait(self, asset: str, package_id: str, place: Place) -> list[Event]:
        if pending_among(self._archive.catalog, {asset}):
            return []
        _log.warning("%s has a version that may close files, so all need a login until it or a later one comes", asset)
        return [_wait_for(asset, package_id, place)]

    def _late_closing(self, asset: str, package_id: str) -> list[Event]:
        events = [once for event in self._closing(asset) for once in self._once(event, f"late {package_id}")]
        if events:
            _log.warning(
                "%s: a version that closes files comes after a later one and is not stored; it still closes them", asset
            )
        return events

    def _closing(self, asset: str) -> list[Event]:
        """Our newest version says nothing of the files that it lacks, so those stay closed."""
        newest = self._archive.versions.newest(asset)
        return [EarlierFilesClosed(package=newest.package_id).about(asset)] if newest else []

    def _once(self, event: Event, name: str) -> list[Event]:
        """Its id follows from the name, so that a second import leaves no trace."""
        event_id = uuid.uuid5(uuid.NAMESPACE_URL, name).urn
        return [] if self._archive.events.find(event_id) else [replace(event, id=event_id)]


def _dates_of(head: Head, closes: Closes) -> Place:
    return Place(head.origin_datestamp, head.upstream_number, closes)


def _keeps_the_date(head: Head, change: RecordChange, place: Place) -> bool:
    """Someone else's deletion of what we never held does not stand for a source's own, whatever its date."""
    is_anothers = not head.number and change.source not in (IMPORT, head.source)
    return not (is_anothers or _dates_of(head, place.closes).is_behind(place))


def _noted_places(events: list[Event]) -> list[tuple[str, Place]]:
    notes = (MissedVersion.of(event) for event in events if event.kind == EventKind.VERSION_MISSED)
    return [(n.package, Place(n.datestamp, int(n.number), Closes[n.closes.upper()])) for n in notes]


def _is_settled_by_a_source(event: Event) -> bool:
    return event.kind == EventKind.RIGHTS_SETTLED and PendingRights.of(event).source != IMPORT


def _wait_for(asset: str, package_id: str, place: Place) -> Event:
    return PendingRights(source=IMPORT, record=f"{package_id} dated {place.datestamp}").about(asset)


def _dated_wait(newest_first: list[Event]) -> PendingRights | None:
    """Return the asset's present wait, if it is one that a date can end."""
    last = next((e for e in newest_first if e.kind in (EventKind.RIGHTS_PENDING, EventKind.RIGHTS_SETTLED)), None)
    if last is None or last.kind == EventKind.RIGHTS_SETTLED:
        return None
    wait = PendingRights.of(last)
    return wait if wait.source == IMPORT and _DATED_WAIT.fullmatch(wait.record) else None
