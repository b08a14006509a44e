"""Finds the file that a reference in a package means, among the files that came with it."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from urllib.parse import unquote

from mirror.formats import file_paths
from mirror.formats.packages.base_reader import ParsedPackage
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Datastream
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.members import Member, missing


def is_web_address(reference: str) -> bool:
    return re.match(r"(?i)https?://", reference) is not None


class References:
    """Serves one document."""

    def __init__(self, bundle: Bundle, document: str, reading: ParsedPackage) -> None:
        self._bundle = bundle
        self._folder = posixpath.dirname(document)
        self._reading = reading

    def find(self, stream: Datastream, reference: str) -> Member:
        """Raise PackageRejected if the reference means no file, or if we could only guess which."""
        if self._reading.xpaths.get(stream.id) == "":  # We have added it ourselves, by its path.
            return self._bundle.named(reference)
        if is_web_address(reference):
            return self._downloaded(stream, reference)
        try:
            return self.at(reference)
        except PackageRejected as error:
            alike = self._with_the_same_end(reference)
            if len(alike) != 1:
                raise
            if stream.digests:  # The digest will show whether the guess is right.
                return self._bundle.named(alike[0])
            remedy = f"{alike[0]} may be meant, but no checksum shows that; correct the reference, or use --plain"
            raise PackageRejected(error.code, f"{error.detail}. {remedy}") from None

    def at(self, reference: str) -> Member:
        """Return the file at this path from the document's own folder."""
        if member := next(filter(None, map(self._bundle.get, file_paths.meanings(reference, self._folder))), None):
            return member
        raise missing(reference)

    def _downloaded(self, stream: Datastream, url: str) -> Member:
        """Someone has downloaded the file to beside the document."""
        member = self._saved_from(url)
        if member is None:
            raise missing(url)
        others = self._urls_by_member.get(member.path, set()) - set(stream.urls)
        if others and not stream.digests:
            said = f"{member.path} could be {url} or {min(others)}; save each file under its URL's whole path"
            raise PackageRejected(Code.UNRESOLVABLE_LOCATION, said)
        return member

    def _saved_from(self, url: str) -> Member | None:
        """The file with the longest end of the URL for its path is meant."""
        names = _names_when_saved(url)
        return next(filter(None, (self._bundle.get(posixpath.join(self._folder, name)) for name in names)), None)

    @cached_property
    def _urls_by_member(self) -> dict[str, set[str]]:
        found: dict[str, set[str]] = {}
        for stream in self._reading.package.managed():
            for url in filter(is_web_address, stream.urls):
                if member := self._saved_from(url):
                    found.setdefault(member.path, set()).add(url)
        return found

    def _with_the_same_end(self, reference: str) -> list[str]:
        """A reference may start from another base: the package's top, the folder above it, or its maker's disk."""
        for end in _ends_of(unquote(reference).replace("\\", "/")):
            if alike := self._bundle.ending_in(end):
                return alike
        return []


def paths_meant_by(reference: str) -> list[str]:
    """Return the paths from a document's folder at which its reference may be looked for."""
    if is_web_address(reference):
        return _names_when_saved(reference)
    paths = list(_ends_of(unquote(reference).replace("\\", "/")))
    with suppress(PackageRejected):
        paths += file_paths.meanings(reference, "")
    return paths


def _names_when_saved(url: str) -> list[str]:
    location, _, query = url.partition("://")[2].partition("#")[0].partition("?")
    ends = list(_ends_of(unquote(location)))
    return [f"{end}?{query}" for end in ends] + ends if query else ends


def _ends_of(path: str) -> Iterator[str]:
    """Give the path, and then ever shorter ends of it. None leads upwards."""
    segments = [segment for segment in file_paths.composed(path).split("/") if segment not in ("", ".", "..")]
    segments = segments[-file_paths.MAX_DEPTH :]
    return ("/".join(segments[start:]) for start in range(len(segments)) if "\0" not in path)
