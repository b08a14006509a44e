"""Writes verified bytes into a hidden folder. Nothing appears at the destination until all has verified."""

import errno
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from mirror.archive.archive import Archive
from mirror.archive.storage.durable import storage_errors, sync_folder
from mirror.formats.packages.didl_writer import write_didl
from mirror.model.errors import UsageError
from mirror.model.package import Datastream
from mirror.model.versions import Version
from mirror.signatures.enveloped import PLACEHOLDER, sign_enveloped
from mirror.signatures.signer import Signer

_SECONDS_THAT_A_CHECK_HOLDS = 0.1
_WORTH_DROPPING = 1 << 18  # bytes


def standalone_didl(
    version: Version, paths: Mapping[str, str], folder: str = "", signer: Signer | None = None
) -> bytes:
    """Return the package as DIDL that names each file by its path."""

    def locate(stream: Datastream) -> str:
        return "./" + quote(folder + paths[stream.id])

    didl = write_didl(version.package, version.lineage, locate, signature=PLACEHOLDER if signer else "").encode()
    return sign_enveloped(didl, signer) if signer else didl


class VerifiedFiles:
    """The bytes of one version's files. Making it raises Withdrawn or Quarantined, unless all of them may leave."""

    def __init__(self, archive: Archive, version: Version) -> None:
        digests = [stream.sha256 for stream in version.package.managed()]
        archive.withdrawals.check_bytes(*digests)
        self._checked_until = time.monotonic() + _SECONDS_THAT_A_CHECK_HOLDS
        self._withdrawals = archive.withdrawals
        self._versions = archive.versions
        self._storage = archive.storage
        self._places = archive.versions.places(digests)

    def size_of(self, stream: Datastream) -> int:
        """An earlier release stored some files without their size."""
        return self._places[stream.sha256].length if stream.sha256 in self._places else 0

    def chunks(self, stream: Datastream) -> Iterator[bytes]:
        if time.monotonic() >= self._checked_until:  # A withdrawal stops an export that is under way.
            self._withdrawals.check_bytes(stream.sha256)
        return self._then_dropped(self._versions.read_whole(stream.sha256, self._places), stream)

    def _then_dropped(self, chunks: Iterator[bytes], stream: Datastream) -> Iterator[bytes]:
        """A whole collection may pass through, and must not push the catalog out of the kernel's cache."""
        yield from chunks
        if (place := self._places[stream.sha256]).length >= _WORTH_DROPPING:
            self._storage.drop_from_cache(place)


def write_file(path: Path, chunks: Iterable[bytes]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.writelines(chunks)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def staged(folder: Path, names: set[str]) -> Iterator[Path]:
    """Give a hidden folder inside this one, whose entries move up at the end."""
    _refuse_if_taken(folder, names)
    if os.path.lexists(folder) and not folder.is_dir():
        raise UsageError(f"{folder} is not a folder")
    is_new = not folder.exists()
    with storage_errors(f"write to {folder}"):
        make_destination(folder)
        staged = Path(tempfile.mkdtemp(prefix=".export-", dir=folder))
        try:
            yield staged
            for inner, _, _ in os.walk(staged):
                _sync_if_possible(Path(inner))
            _refuse_if_taken(folder, names)  # Another export may have been quicker.
            for path in list(staged.iterdir()):
                path.rename(folder / path.name)
        except BaseException:
            shutil.rmtree(staged)
            if is_new:
                with suppress(OSError):  # Another export may be using it too.
                    folder.rmdir()
            raise
        staged.rmdir()
        _sync_if_possible(folder)


def make_destination(folder: Path) -> None:
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    for each in new:
        _sync_if_possible(each.parent)


def _sync_if_possible(folder: Path) -> None:
    """A drop folder cannot be opened, and some network disks sync no folder."""
    try:
        sync_folder(folder)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EINVAL):
            raise


def _refuse_if_taken(folder: Path, names: set[str]) -> None:
    if taken := sorted(str(folder / name) for name in names if os.path.lexists(folder / name)):
        raise UsageError(f"{taken[0]} is there already, and an export overwrites nothing")
