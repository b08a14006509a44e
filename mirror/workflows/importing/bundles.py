"""A folder, ZIP or tar as one list of files. Nothing in it reaches outside it, and nothing is unpacked to disk."""

import errno
import lzma
import os
import posixpath
import stat
import struct
import tarfile
import zipfile
import zlib
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import IO

from mirror.formats.compression import expansion_limit
from mirror.formats.containers.foreign_entries import UNREADABLE
from mirror.formats.containers.zip_entries import entry_chunks, is_expanded_whole
from mirror.formats.digests import Hasher
from mirror.formats.file_names import decode_name, is_unreadable_name
from mirror.formats.file_paths import composed, is_litter, member_path
from mirror.model.errors import Code, PackageRejected, blame_us_for_shortage
from mirror.model.package import Digest

MAX_MEMBERS = 100_000
MAX_DOCUMENT_SIZE = 128 << 20

_CHUNK_SIZE = 1 << 20
_TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")
_ZIP_UTF8_FLAG = 0x800
_ZIP_UNICODE_PATH = 0x7075
_ZIP_ENCRYPTED_FLAG = 0x1
_DOS_FOLDER_FLAG = 0x10
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
_OTHER_ZIP_METHODS = {1: "Shrink", 6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
_ZIP_CODE_PAGE = "cp850"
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

    def has_digests(self, digests: Collection[Digest]) -> bool:
        hasher = Hasher(digest.algorithm for digest in digests)
        with suppress(PackageRejected):
            for chunk in self.chunks():
                hasher.update(chunk)
            return not hasher.first_mismatch(digests)
        return False


class Bundle:
    def __init__(self, members: Iterable[Member]) -> None:
        self.members: dict[str, Member] = {}
        for member in members:
            if self.members.setdefault(member.path, member) is not member:
                raise PackageRejected(Code.MALFORMED, f"two files are named {member.path}")
            _check_limits(len(self.members))

    def get(self, path: str) -> Member | None:
        return self.members.get(path)

    def named(self, path: str) -> Member:
        if member := self.get(path):
            return member
        raise missing(path)

    def ending_in(self, end: str) -> list[str]:
        """Return the paths whose last segments are these."""
        namesakes = self._paths_by_name.get(posixpath.basename(end), ())
        return [path for path in namesakes if f"/{path}".endswith(f"/{end}")]

    @cached_property
    def _paths_by_name(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for path in self.paths():
            found.setdefault(posixpath.basename(path), []).append(path)
        return found

    def with_stem(self, stem: str) -> list[str]:
        """Return the paths that are this one with an extension added."""
        return [path for path in self._starting_with(f"{stem}.") if posixpath.splitext(path)[0] == stem]

    def inside(self, folder: str) -> Iterator[str]:
        """Give the paths in the folder, at any depth."""
        return self._starting_with(folder and f"{folder}/")

    def in_reading_order(self, paths: Iterable[str]) -> list[str]:
        """Return those of the paths that are here, in the order that is quickest to read."""
        members = filter(None, map(self.get, sorted(paths)))
        return [member.path for member in sorted(members, key=lambda member: member.position)]

    def below(self, folder: str) -> "Bundle":
        start = folder and f"{folder}/"
        return Bundle(replace(self.members[path], path=path.removeprefix(start)) for path in self.inside(folder))

    def _starting_with(self, start: str) -> Iterator[str]:
        from_there = (self._in_order[at] for at in range(bisect_left(self._in_order, start), len(self._in_order)))
        return takewhile(lambda path: path.startswith(start), from_there)

    @cached_property
    def _in_order(self) -> list[str]:
        return sorted(self.members)

    def paths(self) -> list[str]:
        return sorted(path for path in self.members if not is_litter(path))

    def unwrapped(self) -> "Bundle":
        """Return the bundle without the one folder that holds everything, if there is one."""
        tops = {"".join(path.partition("/")[:2]) for path in self.paths()}
        if len(tops) != 1 or not (top := tops.pop()).endswith("/"):
            return self
        return self.below(top.removesuffix("/"))


class Beside(Bundle):
    """The folder of a lone document. Only what the document names is looked for."""

    def __init__(self, document: Path) -> None:
        super().__init__([lone_file(document)])
        self._folder = document.absolute().parent.resolve()
        self._spellings: dict[Path, dict[str, str]] = {}

    def get(self, path: str) -> Member | None:
        found = self._folder
        with reading(path):
            for name in path.split("/"):
                if name and found.is_dir() and not os.path.lexists(found / name):
                    name = self._spellings_in(found).get(name, name)
                found /= name
            return super().get(path) or (_file(self._folder, found) if found.is_file() else None)

    def _spellings_in(self, folder: Path) -> dict[str, str]:
        if folder not in self._spellings:
            self._spellings[folder] = {readable_name(child.name): child.name for child in folder.iterdir()}
        return self._spellings[folder]


def local_name(name: str, encoding: str = "") -> str:
    return member_path(decode_name(os.fsencode(name), encoding or _OTHER_CODE_PAGE, is_known=bool(encoding)))


def readable_name(name: str) -> str:
    """Unlike `local_name`, it refuses none, so it can name what is refused."""
    return composed(decode_name(os.fsencode(name), _OTHER_CODE_PAGE))


def name_of(path: Path) -> str:
    return readable_name(Path(os.path.normpath(path.absolute())).name)


def _is_unreadable(name: str) -> bool:
    return not name.isascii() and is_unreadable_name(os.fsencode(name), _OTHER_CODE_PAGE)


def lone_file(path: Path) -> Member:
    with reading(path):
        return replace(_file(path.resolve().parent, path.resolve()), path=local_name(path.name))


def file_of_any_name(path: Path) -> Member:
    """For a look at a plain file, which may have a name that no package could hold."""
    with reading(path):
        return _member(readable_name(path.name), path.stat().st_size, lambda: path.open("rb"))


def with_neighbours(document: Member, neighbours: Iterable[Path]) -> Bundle:
    """Return the document with these files and folders, which lie beside it. No link may lead out of one."""
    members = [document]
    for path in neighbours:
        with reading(path):
            inside = folder_members(path.resolve()) if path.is_dir() else None
            top = local_name(path.name)
            members += [replace(each, path=f"{top}/{each.path}") for each in inside] if inside else [lone_file(path)]
    return Bundle(members)


def is_named_as_packed(name: str) -> bool:
    return name.lower().endswith((".zip", *_TAR_SUFFIXES))


def is_packed(path: Path) -> bool:
    """An EPUB or an office document is a ZIP too, and is one file."""
    with reading(path):
        if is_named_as_packed(path.name):
            return path.is_file()  # A pipe would never open.
        if not (path.is_file() and zipfile.is_zipfile(path)):
            return path.is_file() and not path.suffix and tarfile.is_tarfile(path)
        with zipfile.ZipFile(path) as packed:
            return not path.suffix or "mets.xml" in map(str.lower, packed.namelist())


@contextmanager
def opened(path: Path, encoding: str = "") -> Iterator[Bundle]:
    """`encoding` is that of the names which are not in UTF-8."""
    with reading(path):
        if path.is_dir():
            yield Bundle(folder_members(path.resolve(), encoding))
        elif zipfile.is_zipfile(path) and not tarfile.is_tarfile(path):
            with zipfile.ZipFile(path) as packed:
                yield Bundle(_zip_members(packed, path.stat().st_size, encoding)).unwrapped()
        elif tarfile.is_tarfile(path):
            with tarfile.open(path) as tar:
                yield Bundle(_tar_members(tar, path.stat().st_size, encoding)).unwrapped()
        else:
            raise PackageRejected(Code.MALFORMED, f"{path.name} is no ZIP or tar file, or is cut off")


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
    return (_file(root, path, encoding) for path in files_under(root))


def check_inside(root: Path, path: Path) -> None:
    if not Path(os.path.realpath(path)).is_relative_to(root):  # `resolve` breaks on a loop of links.
        raise PackageRejected(
            Code.FORBIDDEN_LOCATION, f"{local_name(path.name)} is a link that leads outside the package"
        )
    if not path.is_file():
        raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{local_name(path.name)} is not a plain file")


def _file(root: Path, path: Path, encoding: str = "") -> Member:
    check_inside(root, path)
    name = str(path.relative_to(root))
    member = _member(local_name(name, encoding), path.stat().st_size, lambda: path.open("rb"))
    return replace(member, has_unreadable_name=not encoding and _is_unreadable(name))


def _member(
    path: str,
    size: int,
    open_it: Callable[[], IO[bytes] | None],
    position: int = 0,
    first_chunk: Callable[[IO[bytes]], bytes] = lambda file: file.read(_CHUNK_SIZE),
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
                    chunk = file.read(_CHUNK_SIZE)
        if seen != size:
            raise PackageRejected(Code.SIZE_MISMATCH, f"{path} changed while it was read, or is cut off")

    return Member(path=path, size=size, chunks=chunks, position=position, open_it=open_it)


def _check_limits(members: int, expanded: int = 0, packed_size: int = 0) -> None:
    if members > MAX_MEMBERS:
        raise PackageRejected(Code.TOO_LARGE, f"it has more than {MAX_MEMBERS:,} members")
    if expanded > expansion_limit(packed_size):
        raise PackageRejected(Code.TOO_LARGE, f"it expands past the limit of {expansion_limit(packed_size):,} bytes")


def _zip_members(packed: zipfile.ZipFile, size: int, encoding: str) -> Iterator[Member]:
    entries = packed.infolist()
    _check_limits(len(entries), sum(entry.file_size for entry in entries), size)
    _check_start_of_zip(packed)
    met = set()
    for entry in entries:
        raw = _raw_zip_name(entry)
        name = decode_name(raw, encoding or _ZIP_CODE_PAGE, is_known=bool(encoding))
        is_folder = name.endswith(("/", "\\")) or (entry.external_attr & _DOS_FOLDER_FLAG and not entry.file_size)
        # Dropbox writes an entry for "/", and some sites write one file twice.
        if is_folder or (name, entry.CRC, entry.file_size) in met:
            continue
        met.add((name, entry.CRC, entry.file_size))
        path = member_path(name)
        _check_readable(entry, path)
        member = _zip_member(packed, entry, path)
        yield replace(member, has_unreadable_name=not encoding and is_unreadable_name(raw, _ZIP_CODE_PAGE))


def _zip_member(packed: zipfile.ZipFile, entry: zipfile.ZipInfo, path: str) -> Member:
    if not is_expanded_whole(entry):
        return _member(path, entry.file_size, partial(packed.open, entry), entry.header_offset)

    def chunks() -> Iterator[bytes]:
        with reading(path):
            yield from entry_chunks(packed, entry)

    return Member(path=path, size=entry.file_size, chunks=chunks, position=entry.header_offset)


def _check_start_of_zip(packed: zipfile.ZipFile) -> None:
    """In a ZIP that is cut off, zipfile may find the directory of a ZIP inside it, such as an office document."""
    assert packed.fp is not None
    packed.fp.seek(0)
    starts_with_an_entry = packed.fp.read(4) == b"PK\x03\x04"
    if starts_with_an_entry and all(entry.header_offset for entry in packed.infolist()):
        raise PackageRejected(Code.MALFORMED, "the ZIP is cut off or broken: its directory lacks its first file")


def _check_readable(entry: zipfile.ZipInfo, path: str) -> None:
    if stat.S_ISLNK(entry.external_attr >> 16):
        raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{path} is a link, not a plain file")
    remedy = "unpack the ZIP, and import the folder"
    if entry.flag_bits & _ZIP_ENCRYPTED_FLAG:
        raise PackageRejected(Code.MALFORMED, f"{path} is protected by a password; {remedy}")
    if entry.compress_type not in _ZIP_METHODS:
        method = _OTHER_ZIP_METHODS.get(entry.compress_type, f"the method {entry.compress_type}")
        raise PackageRejected(Code.MALFORMED, f"{path} is compressed with {method}, which we cannot read; {remedy}")


def _raw_zip_name(entry: zipfile.ZipInfo) -> bytes:
    raw = entry.orig_filename.encode("utf-8" if entry.flag_bits & _ZIP_UTF8_FLAG else "cp437")
    extra = entry.extra
    while len(extra) >= 4:
        kind, length = struct.unpack_from("<HH", extra)
        # A program that renames an entry may leave the old Unicode name, which its checksum gives away.
        if kind == _ZIP_UNICODE_PATH and length > 5 and extra[5:9] == struct.pack("<I", zlib.crc32(raw)):
            return extra[9 : 4 + length]
        extra = extra[4 + length :]
    return raw


def _tar_members(tar: tarfile.TarFile, size: int, encoding: str) -> Iterator[Member]:
    expanded = 0
    files: dict[str, tarfile.TarInfo] = {}
    last_read: dict[int, bytes] = {}
    for number, entry in enumerate(tar, 1):
        path = local_name(entry.name, encoding)
        real = files.get(local_name(entry.linkname, encoding)) if entry.islnk() else entry
        expanded += real.size if real else 0
        _check_limits(number, expanded, size)
        if real is None or not (real.isfile() or real.isdir()):
            raise PackageRejected(Code.FORBIDDEN_LOCATION, f"{path} is a link or a device, not a plain file")
        if real.isfile():
            files[path] = real
            first_chunk = partial(_first_chunk_in_tar, last_read, real.offset)
            member = _member(path, real.size, partial(tar.extractfile, real), real.offset, first_chunk)
            yield replace(member, has_unreadable_name=not encoding and _is_unreadable(entry.name))
    _check_end_of_tar(tar, size)


def _first_chunk_in_tar(last_read: dict[int, bytes], offset: int, file: IO[bytes]) -> bytes:
    """A file is often read after a look at its head, and each step back in a compressed tar starts it anew."""
    if offset in last_read:
        file.seek(len(last_read[offset]))
    else:
        last_read.clear()
        last_read[offset] = file.read(_CHUNK_SIZE)
    return last_read[offset]


def _check_end_of_tar(tar: tarfile.TarFile, size: int) -> None:
    """tarfile takes a broken, zeroed or missing header for the end, and so never comes to gzip's checksum."""
    assert tar.fileobj is not None
    tar.fileobj.seek(tar.offset)
    padding = 0
    while chunk := tar.fileobj.read(_CHUNK_SIZE):
        padding += len(chunk)
        _check_limits(0, padding, size)
        if chunk.strip(b"\0"):
            raise PackageRejected(
                Code.MALFORMED, f"the tar file is broken at byte {tar.offset:,}, or another is joined to it"
            )
    if padding < tarfile.BLOCKSIZE:
        raise PackageRejected(Code.MALFORMED, f"the tar file is cut off at byte {tar.offset:,}")
