"""Digests as producers spell them."""

import base64
import binascii
import hashlib
import math
import re
from collections.abc import Iterable

from mirror.model.package import Digest

SIZES = {"md5": 16, "sha1": 20, "sha224": 28, "sha256": 32, "sha384": 48, "sha512": 64}


def read_digest(algorithm: str, value: str) -> Digest | None:
    """Read hex of either case, base32 or base64. Return None if we cannot check it.

    With no algorithm named, the length of a hex value tells it.
    """
    name = re.sub(r"[^a-z0-9]", "", algorithm.lower().rpartition("/")[2].rpartition("#")[2])
    name = {"sha": "sha1"}.get(name, name)
    value = "".join(value.split())
    if labelled := re.fullmatch(r"(?:urn:)?(md5|sha-?\d+)[:=](.+)", value, re.IGNORECASE):
        name = name or labelled[1].lower().replace("-", "")
        value = labelled[2]
    is_hex = re.fullmatch(r"[0-9a-fA-F]+", value) is not None
    if not name and is_hex:
        name = next((known for known, size in SIZES.items() if len(value) == 2 * size), "")
    if name not in SIZES:
        return None
    size = SIZES[name]
    if is_hex and 2 * size - 2 <= len(value) <= 2 * size:  # a digest printed as a number loses its leading zeros
        return Digest(name, value.lower().zfill(2 * size))
    bare = value.rstrip("=")
    try:
        if len(bare) == math.ceil(size * 8 / 5):  # five bits to a character
            return Digest(name, base64.b32decode(bare + "=" * (-len(bare) % 8), casefold=True).hex())
        if len(bare) == math.ceil(size * 8 / 6):
            return Digest(name, decode_base64(bare.replace("-", "+").replace("_", "/")).hex())
    except ValueError:
        pass
    return None


def digests_in_headers(content_md5: str, labelled: str) -> tuple[Digest, ...]:
    """Read Content-MD5, and the lists of `algorithm=value` in Digest (RFC 3230) and Repr-Digest (RFC 9530)."""
    pairs = [("md5", content_md5), *re.findall(r"([\w-]+)\s*=\s*:?([\w+/=-]+)", labelled)]
    return tuple(sorted({digest for name, value in pairs if value and (digest := read_digest(name, value))}))


def decode_base64(text: str | bytes) -> bytes:
    """Decode base64 that may have white space, or lack its padding. Raise ValueError for anything else."""
    data = (text.encode("ascii") if isinstance(text, str) else text).translate(None, b" \t\r\n")
    return binascii.a2b_base64(data + b"=" * (-len(data) % 4), strict_mode=True)


def digest_of(algorithm: str, data: bytes) -> Digest:
    return Digest(algorithm, hashlib.new(algorithm, data).hexdigest())


class Hasher:
    """SHA-256 and any further digests of one stream of bytes."""

    def __init__(self, algorithms: Iterable[str] = ()) -> None:
        self._hashes = {name: hashlib.new(name) for name in {"sha256", *algorithms}}
        self.size = 0

    @classmethod
    def after(cls, chunks: Iterable[bytes], algorithms: Iterable[str]) -> "Hasher":
        hasher = cls(algorithms)
        for chunk in chunks:
            hasher.update(chunk)
        return hasher

    def update(self, chunk: bytes) -> None:
        self.size += len(chunk)
        for running in self._hashes.values():
            running.update(chunk)

    def hexdigest(self, algorithm: str = "sha256") -> str:
        return self._hashes[algorithm].hexdigest()

    def first_mismatch(self, digests: Iterable[Digest]) -> Digest | None:
        return next((digest for digest in digests if self.hexdigest(digest.algorithm) != digest.value), None)
