"""Finds the datastreams that need no download, because the asset's last version has them."""

from collections.abc import Sequence
from enum import Enum, auto

from mirror.archive.tables.versions import Versions
from mirror.formats.file_names import is_file_name, name_from
from mirror.model.package import Datastream, Digest
from mirror.model.redaction import redact
from mirror.model.versions import Version


class Recheck(Enum):
    """Why the files of a record that says what it said before are fetched again."""

    NONE = auto()  # The record has changed.
    TOUCHED = auto()  # Its datestamp has moved, so any file may be new.
    ROUTINE = auto()  # A full harvest asks whether they have changed.


class PreviousVersion:
    """The datastreams of the asset's last version that we still hold."""

    def __init__(
        self, streams: Sequence[Datastream] = (), *, recheck: Recheck = Recheck.NONE, is_same: bool = False
    ) -> None:
        """With `is_same`, they are of the very version wanted."""
        self.recheck = recheck
        self._by_id = {stream.id: stream for stream in streams} if is_same else {}
        self._by_digest = {digest: stream for stream in streams for digest in _known_digests(stream)}
        self._by_url = {stream.receipt.url: stream for stream in streams if stream.receipt}
        self._names = {stream.urls: stream.name for stream in streams}

    @classmethod
    def of(
        cls, versions: Versions, last: Version, *, recheck: Recheck = Recheck.NONE, is_same: bool = False
    ) -> "PreviousVersion":
        held = versions.places(stream.sha256 for stream in last.package.managed())
        earned = [stream for stream in last.package.managed() if not last.is_unearned(stream)]
        return cls([stream for stream in earned if stream.sha256 in held], recheck=recheck, is_same=is_same)

    def has_file_from(self, url: str) -> bool:
        return redact(url) in self._by_url

    def same_as(self, wanted: Datastream) -> Datastream | None:
        """Return the held datastream that is known to match every declared digest, and the size."""
        held = self._by_digest.get(wanted.digests[0]) if wanted.digests else self._by_id.get(wanted.id)
        fits = (
            held
            and (wanted.digests or wanted.urls == held.urls)
            and set(wanted.digests) <= _known_digests(held)
            and wanted.size in (None, held.size)
        )
        return held if fits else None

    def name_for(self, wanted: Datastream, held: Datastream) -> str:
        """A file that is not fetched again keeps the name that its server gave it, but takes no other file's."""
        if not lacks_a_name(wanted):
            return wanted.name
        has_moved = name_from(held.urls) == wanted.name
        return self._names.get(wanted.urls, held.name if has_moved else wanted.name)

    def from_url(self, wanted: Datastream, url: str) -> Datastream | None:
        """Return the held datastream to compare a download with."""
        held = None if wanted.digests or self.recheck is Recheck.NONE else self._by_url.get(redact(url))
        if held and redact(url) != url and held.id != wanted.id:
            return None  # Without their secrets, the URLs of two files may look alike.
        return held if held and wanted.size in (None, held.size) else None


def _known_digests(stream: Datastream) -> set[Digest]:
    return {Digest("sha256", stream.sha256), *stream.digests}


def lacks_a_name(stream: Datastream) -> bool:
    """Tell whether all that it has for a name is the end of a URL such as `…/download`."""
    return not is_file_name(stream.name) and stream.name == name_from(stream.urls)
