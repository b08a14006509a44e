"""What the tag files of a bag declare, and where the bag breaks that."""

from collections.abc import Iterator

from mirror.formats.digests import digest_of
from mirror.formats.packages import bagit
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Digest
from mirror.workflows.importing.bundles import Bundle
from mirror.workflows.importing.members import missing

# Any other file outside the payload would be kept as metadata, though its manifest calls it content.
_NEVER_CONTENT = (bagit.DECLARATION, bagit.INFO, bagit.FETCH)


class BagManifests:
    def __init__(self, bundle: Bundle) -> None:
        self.warnings: list[str] = []
        self._bundle = bundle
        declaration = bagit.read_fields(bagit.lines_of(bundle.named(bagit.DECLARATION).document()))
        self._encoding = declaration.get("tag-file-character-encoding", "utf-8")
        self._manifests = list(filter(None, map(bagit.MANIFEST.fullmatch, bundle.paths())))
        self._digests: dict[str, list[Digest]] = {}
        for manifest in self._manifests:
            self._read_manifest(manifest[0], manifest["algorithm"])
        self.payload = sorted(path for path in self._digests if path.startswith(bagit.PAYLOAD))
        self.info = bagit.read_fields(self._lines(bagit.INFO))
        self._to_fetch = set(map(self._meant, bagit.paths_to_fetch(self._lines(bagit.FETCH))))

    def digests_of(self, path: str) -> tuple[Digest, ...]:
        return tuple(self._digests[path])

    def has(self, path: str) -> bool:
        return self._bundle.get(path) is not None

    def missing(self, path: str) -> PackageRejected:
        if path in self._to_fetch:
            said = f"{path} is only named in {bagit.FETCH}, which we never follow; fetch it into the bag first"
            return PackageRejected(Code.UNRESOLVABLE_LOCATION, said)
        return missing(path)

    def problems(self) -> Iterator[Problem]:
        """Give all but the faults of the payload files themselves."""
        bundle = self._bundle
        if all(manifest["tag"] for manifest in self._manifests):
            yield Problem(Code.MALFORMED, "the bag has no manifest of its payload")
        for path in bundle.paths():
            if path.startswith(bagit.PAYLOAD) and path not in self._digests:
                yield Problem(Code.MALFORMED, "this file is in no manifest", uri=path)
        for path in sorted(self._to_fetch - self._digests.keys()):
            yield self.missing(path).problem(uri=path)
        for path in (path for path in self._digests if not path.startswith(bagit.PAYLOAD)):
            if (member := bundle.get(path)) is None:
                yield missing(path).problem(uri=path)
            elif any(digest_of(digest.algorithm, member.document()) != digest for digest in self._digests[path]):
                yield Problem(Code.DIGEST_MISMATCH, "this tag file does not match the tag manifest", uri=path)
        if all(map(self.has, self.payload)):
            oxum = f"{sum(bundle.members[path].size for path in self.payload)}.{len(self.payload)}"
            if (declared := self.info.get("payload-oxum", oxum)) != oxum:
                yield Problem(Code.SIZE_MISMATCH, f"Payload-Oxum is {declared}, but the payload is {oxum}")

    def _meant(self, spellings: list[str]) -> str:
        return next(filter(self.has, spellings), spellings[0])

    def _read_manifest(self, name: str, algorithm: str) -> None:
        is_checked = True
        is_of_payload = not name.startswith("tag")
        for spellings, digest in bagit.read_manifest(name, algorithm, self._lines(name)):
            path = self._meant(spellings)
            if is_of_payload and not (path.startswith(bagit.PAYLOAD) or path in _NEVER_CONTENT):
                raise PackageRejected(Code.MALFORMED, f"{name} lists {path}, but a bag's payload is in {bagit.PAYLOAD}")
            self._digests.setdefault(path, []).extend([digest] if digest else [])
            is_checked = is_checked and digest is not None
        if not is_checked:
            self.warnings.append(f"we cannot check the {algorithm} digests in {name}")

    def _lines(self, path: str) -> list[str]:
        member = self._bundle.get(path)
        data = member.document() if member else b""
        if data and not bagit.is_in_encoding(data, self._encoding):
            self.warnings.append(
                f"{path} is not in {self._encoding}, so it was read as Windows-1252, and its letters may be wrong; "
                f"name its code page as Tag-File-Character-Encoding in {bagit.DECLARATION}, and import the bag again"
            )
        return bagit.lines_of(data, self._encoding)
