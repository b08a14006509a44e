"""The lists of checksums that people send beside their files: those of md5sum and its kin, and OCFL's inventory."""

import json
import posixpath
import re
from collections.abc import Collection, Iterable, Iterator

from mirror.formats.digests import Hasher, read_digest
from mirror.model.package import Digest

OCFL_DECLARATION = re.compile(r"0=ocfl_object_[\d.]+")
OCFL_INVENTORY = "inventory.json"

_ALGORITHM = r"(md5|sha-?(?:1|224|256|384|512))"
_LIST_NAME = re.compile(rf"(?i).*\.{_ALGORITHM}(?:sums?)?(?:\.txt)?|{_ALGORITHM}sums?(?:\.txt)?|checksums?(?:\.txt)?")
_LIKELY_NAME = re.compile(rf"(?i)(?:.*[ ._-])?(?:{_ALGORITHM}|checksum|manifest|fixity)[\w -]*(?:\.(?:txt|lst))?")
_GNU_LINE = re.compile(r"\s*(?P<value>[0-9a-fA-F]{32,128})(?:\s+\*?(?P<path>.+))?\s*")
_OTHER_ALGORITHM = re.compile(r"(?i)\s*(?:sha-?3(?!84)|shake|keccak|blake|sm3|r(?:ipe)?md|md[24]|whirlpool)[\w-]* ?\(")
_BSD_LINE = re.compile(r"[\w-]+ ?\((?P<path>.+)\) ?= (?P<value>[0-9a-fA-F]{32,128})\s*")
_OF_THE_SAME_LENGTH = {
    "sha224": ("sha3_224",),
    "sha256": ("sha3_256", "blake2s"),
    "sha384": ("sha3_384",),
    "sha512": ("sha3_512", "blake2b"),
}


def is_checksum_list(name: str) -> bool:
    """Tell whether a file of this name is worth reading as one."""
    return names_an_algorithm(name) or _LIKELY_NAME.fullmatch(name) is not None


def names_an_algorithm(name: str) -> bool:
    """Tell whether the name leaves no doubt, as `MD5SUMS` and `thesis.pdf.sha256` do."""
    return _LIST_NAME.fullmatch(name) is not None


def named_after(name: str) -> str:
    """Return `thesis.pdf` for `thesis.pdf.md5`."""
    return posixpath.splitext(re.sub(rf"(?i)(\.{_ALGORITHM}(?:sums?)?)\.txt$", r"\1", name))[0]


def read_checksum_list(name: str, lines: list[str]) -> Iterator[tuple[str, Digest]]:
    """Give each path with its digest. A digest with no path is that of the file which the list is named after."""
    for line in lines:
        if _OTHER_ALGORITHM.match(line):  # By its length, it would pass for one that we know.
            continue
        found = _GNU_LINE.fullmatch(line) or _BSD_LINE.fullmatch(line)
        if found and (digest := read_digest("", found["value"])):
            path = (found["path"] or "").strip()
            yield named_after(name) if path in ("", "-") else path, digest


def match_in_any_algorithm(digests: Collection[Digest], chunks: Iterable[bytes]) -> bool:
    """Give a mismatch a second look: a list from `b2sum` or `sha3sum` looks just like one in SHA-2."""
    meanings = {digest: (digest.algorithm, *_OF_THE_SAME_LENGTH.get(digest.algorithm, ())) for digest in digests}
    hasher = Hasher.after(chunks, (name for names in meanings.values() for name in names))
    return all(digest.value in map(hasher.hexdigest, names) for digest, names in meanings.items())


def read_ocfl_inventory(data: bytes) -> Iterator[tuple[str, Digest]]:
    """Give each content path with its digest, or nothing if the inventory cannot be read."""
    try:
        inventory = json.loads(data)
        algorithm = str(inventory["digestAlgorithm"])
        listed = [(str(path), value) for value, paths in inventory["manifest"].items() for path in paths]
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return
    for path, value in listed:
        if digest := read_digest(algorithm, value):
            yield path, digest
