"""BagIt's tag files (RFC 8493)."""

import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from mirror.common.wording import one_line
from mirror.formats.digests import SIZES, read_digest
from mirror.formats.encodings import marked_encoding
from mirror.formats.file_paths import member_path
from mirror.model.errors import Code, PackageRejected
from mirror.model.package import Digest, Form, Metadata, Package, Role

DECLARATION = "bagit.txt"
INFO = "bag-info.txt"
PAYLOAD = "data/"
FETCH = "fetch.txt"
OUR_PACKAGE = "metadata/didl.xml"
OUR_RECORD = "metadata/dc.xml"
MANIFEST = re.compile(r"(?P<tag>tag)?manifest-(?P<algorithm>[\w-]+)\.txt")

_MAX_VALUE = 2000
_LABELS_OF_AN_EXPORT = (
    "Source-Organization",
    "External-Identifier",
    "Internal-Sender-Identifier",
    "Bagging-Date",
    "Payload-Oxum",
    "BagIt-Profile-Identifier",  # from a folder target
)
# As a manifest's name has them, less hyphens and underscores, and as hashlib does.
_FURTHER_ALGORITHMS = {
    **{f"sha3{bits}": f"sha3_{bits}" for bits in (224, 256, 384, 512)},
    **dict.fromkeys(("blake2b", "blake2b512"), "blake2b"),
    **dict.fromkeys(("blake2s", "blake2s256"), "blake2s"),
}


def lines_of(data: bytes, encoding: str = "utf-8") -> list[str]:
    try:
        text = data.decode(marked_encoding(data) or encoding)
    except (ValueError, LookupError):
        text = data.decode("cp1252", "replace")
    return [line for line in re.split(r"\r\n|\r|\n", text.lstrip("\ufeff")) if line.strip()]


def is_in_encoding(data: bytes, encoding: str) -> bool:
    """Tell whether `lines_of` reads the file as it declares, and need not guess."""
    try:
        data.decode(marked_encoding(data) or encoding)
    except (ValueError, LookupError):
        return False
    return True


def read_fields(lines: list[str]) -> dict[str, str]:
    """Return the first value of each label, which is put in lower case."""
    return {label.lower(): value for label, value in reversed(_fields_in(lines))}


def labels_added_to_an_export(lines: list[str], asset: str) -> list[str]:
    """Return the labels in a `bag-info.txt` that an export of this asset does not have, or not so."""
    expected = set(_LABELS_OF_AN_EXPORT)
    added = []
    for label, value in _fields_in(lines):
        is_renamed = label == "External-Identifier" and value != one_line(asset, _MAX_VALUE)
        if label and (is_renamed or label not in expected):
            added.append(label)
        expected.discard(label)
    return added


def _fields_in(lines: list[str]) -> list[tuple[str, str]]:
    pairs = (line.partition(":") for line in re.sub(r"\n[ \t]+", " ", "\n".join(lines)).split("\n"))
    return [(label.strip(), value.strip()) for label, _, value in pairs]


def read_manifest(name: str, algorithm: str, lines: list[str]) -> Iterator[tuple[list[str], Digest | None]]:
    """Give the ways to read each path, and its digest unless we do not know the algorithm."""
    key = re.sub("[-_]", "", algorithm.lower())
    for line in lines:
        found = re.fullmatch(r"\s*(\S+)\s+\*?(.+)", line)
        digest = found and (read_digest(algorithm, found[1]) or _further_digest(key, found[1]))
        if not found or (key in SIZES and not digest):
            said = f"{name} has a line that is no {algorithm} digest and path: {one_line(line)}"
            raise PackageRejected(Code.MALFORMED, said)
        yield _spellings(found[2]), digest


def paths_to_fetch(lines: list[str]) -> list[list[str]]:
    """Return the ways to read each path in a `fetch.txt`."""
    paths = []
    for fields in (line.split(None, 2) for line in lines):
        with suppress(PackageRejected, IndexError):
            paths.append(_spellings(fields[2].lstrip("/")))
    return paths


def place_in_group(info: Mapping[str, str]) -> int | None:
    """Return n, if the bag says that it is bag n of several."""
    found = re.fullmatch(r"(?i)([0-9]{1,9})(?:\s*(?:of|/)\s*(\S+))?", info.get("bag-count", ""))
    return int(found[1]) if found and found[2] != "1" else None


def is_about_the_bag(path: str) -> bool:
    """Tell whether it is a tag file that BagIt or our export has made, and so nobody's content."""
    return path in (DECLARATION, INFO, FETCH, OUR_PACKAGE, OUR_RECORD) or MANIFEST.fullmatch(path) is not None


def without_further_tag_files(package: Package) -> Package:
    """Leave out the tag files that may be content, such as a donor's agreement. We keep them as metadata records."""
    kept = tuple(record for record in package.root.metadata if not _is_further_tag_file(record))
    if len(kept) == len(package.root.metadata):
        return package
    return replace(package, root=replace(package.root, metadata=kept))


def _is_further_tag_file(record: Metadata) -> bool:
    said = dict(record.attributes)
    is_tag_file = record.form is Form.BASE64 and record.role is Role.SOURCE and said.get("MDTYPE", "OTHER") == "OTHER"
    return is_tag_file and said.get("LABEL", INFO) != INFO


def _spellings(path: str) -> list[str]:
    """Not every writer escapes a percent sign."""
    decoded = re.sub("(?i)%(0A|0D|25)", lambda escape: chr(int(escape[1], 16)), path)
    return [member_path(spelling) for spelling in (decoded, path, path.rstrip())]


def _further_digest(key: str, value: str) -> Digest | None:
    name = _FURTHER_ALGORITHMS.get(key)
    fits = name and re.fullmatch(f"[0-9a-fA-F]{{{2 * hashlib.new(name).digest_size}}}", value)
    return Digest(name, value.lower()) if name and fits else None


def write_tag_files(
    manifests: Mapping[str, Mapping[str, str]], info: Mapping[str, object], others: Mapping[str, bytes]
) -> dict[str, bytes]:
    """`manifests` has, for each algorithm, the payload's digests by path.

    Version 0.97 leaves a percent sign alone, as readers expect.
    """
    files = {
        DECLARATION: b"BagIt-Version: 0.97\nTag-File-Character-Encoding: UTF-8\n",
        INFO: "".join(f"{label}: {one_line(str(value), _MAX_VALUE)}\n" for label, value in info.items()).encode(),
        **others,
    }
    for algorithm, digests in manifests.items():
        files[f"manifest-{algorithm}.txt"] = _manifest({PAYLOAD + path: digests[path] for path in digests})
    tag_manifests = {}
    for algorithm in manifests:
        digests = {path: hashlib.new(algorithm, files[path], usedforsecurity=False).hexdigest() for path in files}
        tag_manifests[f"tagmanifest-{algorithm}.txt"] = _manifest(digests)
    return files | tag_manifests


def _manifest(digests: Mapping[str, str]) -> bytes:
    return "".join(f"{digest}  {path}\n" for path, digest in digests.items()).encode()
