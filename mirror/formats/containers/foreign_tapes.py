"""Reads anyone's XMLtape, in either vocabulary. A broken record costs no other, and never goes unreported."""

import re
from collections.abc import Iterator
from itertools import pairwise
from mmap import mmap

from mirror.formats import xml, xml_splitting
from mirror.formats.containers import tape
from mirror.formats.containers.tape import TapeRecord
from mirror.formats.xml_splitting import PREFIX, Span
from mirror.model.errors import Code, Damaged, PackageRejected

_RECORD = b"tapeRecord|tape-record"
_RECORD_START = re.compile(rb"<" + PREFIX + rb"(?:" + _RECORD + rb")[\s>]")
_PART_OF_A_RECORD = re.compile(
    rb"(?s)<!--.*?(?:-->|\Z)|</?" + PREFIX + rb"(" + _RECORD + rb"|tapeRecordAdmin|tape-record-admin|record)[\s>]"
)
_OUR_FORMAT = re.compile(rb'<m:tape [^<>]*? format="(\d{1,9})"')
_SIGN_OF_A_TAPE = re.compile(rb"(?i)XMLtape|tape-?admin")  # Other documents have a root of that name too.
_ROOT = re.compile(rb"<(" + PREFIX + rb"tape)[\s>]")


class Unfinished(PackageRejected):
    """The tape has no end."""


def is_tape(head: bytes) -> bool:
    first = re.search(rb"<(?![?!])", re.sub(rb"(?s)<!--.*?(?:-->|$)", b"", head))
    return first is not None and _ROOT.match(first.string, first.start()) is not None


def read_any_tape(data: bytes | mmap) -> Iterator[TapeRecord | PackageRejected]:
    """Give a tape's records, with an error in place of each broken one."""
    opening = _ROOT.search(data)
    if not opening:
        raise PackageRejected(Code.MALFORMED, "not an XMLtape")
    if (ours := _OUR_FORMAT.search(data, 0, 4096)) and int(ours[1]) > tape.FORMAT_VERSION:
        raise PackageRejected(Code.MALFORMED, f"the tape is in format {int(ours[1])}, from a newer release of mirror")
    done = opening.start()
    in_scope = None
    for start, end in _spans(data, opening.start()):
        if in_scope is None:
            in_scope = xml.parse(xml_splitting.start_tag(data, opening.start()) + b"</" + opening[1] + b">").nsmap
        yield from _lost_between(data, done, start, start)
        record = data[start:end]
        done = end
        try:
            if ours or tape.claims_a_digest(record):
                yield tape.read_record(record + b"\n")
            else:
                yield tape.split_record(record, in_scope, lend_namespaces=True)
        except (PackageRejected, Damaged) as error:
            yield PackageRejected(Code.MALFORMED, f"at byte {start:,}: {error}")
    if not (closing := re.compile(rb"</" + re.escape(opening[1]) + rb"\s*>").search(data, done)):
        yield Unfinished(Code.MALFORMED, f"the tape is cut off, or still being written, after byte {done:,}")
    elif lost := list(_lost_between(data, done, len(data), closing.start())):
        yield from lost
    elif in_scope is None and not _SIGN_OF_A_TAPE.search(data):
        yield PackageRejected(Code.MALFORMED, "it holds no tape record. If it is no XMLtape, use --plain")


def _spans(data: bytes | mmap, first: int) -> Iterator[Span]:
    """A record that has lost its end tag swallows the rest. This gives them back."""
    for start, end in xml_splitting.outermost(data, _RECORD, first):
        starts = [start, *(tag.start() for tag in _RECORD_START.finditer(data, start + 1, end))]
        if not starts[1:] or _is_closed(data[start:end]):
            yield start, end
        else:
            yield from ((a, a + len(data[a:b].rstrip())) for a, b in pairwise([*starts, end]))


def _is_closed(record: bytes) -> bool:
    """If so, what follows it is found as a record of its own."""
    return len(list(xml_splitting.outermost(record + b"<tapeRecord/>", _RECORD))) > 1


def _stray_part(data: bytes | mmap, start: int, end: int) -> int | None:
    return next((found.start() for found in _PART_OF_A_RECORD.finditer(data, start, end) if found[1]), None)


def _lost_between(data: bytes | mmap, start: int, end: int, end_of_xml: int) -> Iterator[PackageRejected]:
    """After the tape's end, zeros are only padding."""
    if (at := _stray_part(data, start, end)) is not None:
        yield PackageRejected(Code.MALFORMED, f"at byte {at:,}: a tape record has lost its start or end tag")
    elif (at := data.find(b"\0", start, end_of_xml)) >= 0:
        yield PackageRejected(Code.MALFORMED, f"at byte {at:,}: the tape has zeros where a record may have been")
