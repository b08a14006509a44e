"""One file to import, with its name and its limits, and the files of a folder."""

import errno
import lzma
import os
import struct
import tarfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from mirror.formats.compression import expansion_limit
from mirror.formats.containers.foreign_entries import UNREADABLE
from mirror.formats.digests import Hasher
from mirror.formats.file_names import decode_name, is_unreadable_name
from mirror.formats.file_paths import composed, member_path
from mirror.model.errors import Code, PackageRejected, blame_us_for_shortage
from mirror.model.package import Digest

MAX_MEMBERS = 100_000
MAX_DOCUMENT_SIZE = 128 << 20
CHUNK_SIZE = 1 << 20
_OTHER_CODE_PAGE = "cp1252"


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Trouble with the input costs its asset. Our own disk's is a StorageError, and passes through."""
    try:
        yield
    except (*UNREADABLE, tarfile.TarError, lzma.LZMAError, struct.error, OverflowError) as error:
        blame_us_for_shortage(error)
        raise PackageRejected(
            Code.MALFORMED, f"cannot read {what}: {getattr(error, 'strerror', None) or error}"
        ) from None


def missing(reference: str) -> PackageRejected:
    return PackageRejected(Code.UNRESOLVABLE_LOCATION, f"{reference} is not among the files")


@dataclass(frozen=True, slots=True, kw_only=True)
class Member:
    path: str
    size: int
    chunks: Callable[[], Iterator[bytes]]
    position: int = 0  # a compressed stream is quick to read only in this order
    open_it: Callable[[], IO[bytes] | None] | None = None  # for a reader that must seek
    has_unreadable_name: bool = False
    served_as: str | None = None  # the media type, if a crawler has got it from a server
    encodings: tuple[str, ...] = ()  # from that server's Content-Encoding
    captured: str = ""  # when the crawler got it

    def head(self) -> bytes:
        return next(self.chunks(), b"")[: 1 << 16]

    def document(self) -> bytes:
        if self.size > MAX_DOCUMENT_SIZE:
            raise PackageRejected(Code.TOO_LARGE, f"{self.path} is larger than {MAX_DOCUMENT_SIZE:,} bytes")
        return b"".join(self.chunks())

    def first_mismatch(self, digests: Collection[Digest]) -> Digest | None:
        return Hasher.after(self.chunks(), (digest.algorithm for digest in digests)).first_mismatch(digests)

    def has_digests(self, digests: Collection[Digest]) -> bool:
        with suppress(PackageRejected):
            return not self.first_mismatch(digests)
        return False


def member_of(
    path: str,
    size: int,
    open_it: Callable[[], IO[bytes] | None],
    position: int = 0,
    first_chunk: Callable[[IO[bytes]], bytes] = lambda file: file.read(CHUNK_SIZE),
) -> Member:
    def chunks() -> Iterator[bytes]:
        with reading(path):
            file = open_it()
            seen = 0
            assert file is not None
            with file:
                chunk = first_chunk(file)
                while chunk and seen <= size:
                    seen += len(chunk)
                    yield chunk
                    chunk = file.read(CHUNK_SIZE)
        if seen != size:
            raise PackageRejected(Code.SIZE_MISMATCH, f"{path} changed while it was read, or is cut off")

    return Member(path=path, size=size, chunks=chunks, position=position, open_it=open_it)


def check_limits(members: int, expanded: int = 0, packed_size: int = 0) -> None:
    if members > MAX_MEMBERS:
        raise PackageRejected(Code.TOO_LARGE, f"it has more than {MAX_MEMBERS:,} members")
    if expanded > expansion_limit(packed_size):
        raise PackageRejected(Code.TOO_LARGE, f"it expands past the limit of {expansion_limit(packed_size):,} bytes")


def local_name(name: str, encoding: str = "") -> str:
    return member_path(decode_name(os.fsencode(name), encoding or _OTHER_CODE_PAGE, is_known=bool(encoding)))


def readable_name(name: str) -> str:
    """Unlike `local_name`, it refuses none, so it can name what is refused."""
    return composed(decode_name(os.fsencode(name), _OTHER_CODE_PAGE))


def name_of(path: Path) -> str:
    return readable_name(Path(os.path.normpath(path.absolute())).name)


def is_unreadable(name: str) -> bool:
    return not name.isascii() and is_unreadable_name(os.fsencode(name), _OTHER_CODE_PAGE)


def lone_file(path: Path) -> Member:
    with reading(path):
        return replace(file_inside(path.resolve().parent, path.resolve()), path=local_name(path.name))


def file_of_any_name(path: Path) -> Member:
    """For a look at a plain file, which may have a name that no package could hold."""
    with reading(path):
        return member_of(readable_name(path.name), path.stat().st_size, lambda: path.open("rb"))


def files_under(root: Path) -> Iterator[Path]:
    """Links to folders are given as they are, and not followed."""

    def refuse(error: OSError) -> None:
        raise error

    try:
        for parent, folders, files in os.walk(root, onerror=refuse):
            folders.sort()
            links = (name for name in folders if Path(parent, name).is_symlink())
            yield from (Path(parent, name) for name in sorted([*files, *links]))
    except RecursionError:
        raise OSError(errno.ENAMETOOLONG, "its folders are nested too deeply") from None


def folder_members(root: Path, encoding: str = "") -> Iterator[Member]:
    return (file_inside(root, path, encoding) for path in files_under(root))


def check_inside(root: Path, path: Path) -> None:
    if not Path(os.path.realpath(path)).is_relative_to(root):  # `resolve` breaks on a loop of links.
        raise PackageRejected(
            Code.FORBIDDEN_LOCATION, f"{local_name(path.name)} is a link that leads outside the package"
        )
    if not path.is_file():
        raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{local_name(path.name)} is not a plain file")


def file_inside(root: Path, path: Path, encoding: str = "") -> Member:
    check_inside(root, path)
    name = str(path.relative_to(root))
    member = member_of(local_name(name, encoding), path.stat().st_size, lambda: path.open("rb"))
    return replace(member, has_unreadable_name=not encoding and is_unreadable(name))
