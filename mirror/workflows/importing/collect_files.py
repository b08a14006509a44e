"""Collects a package's datastreams from local files, with the same checks as a harvest: all of them, or none."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from mirror.archive.spool.spool import Spool, Spooled
from mirror.clients.download import Downloaded
from mirror.config.settings import Collecting
from mirror.formats.metadata import referred_rights
from mirror.formats.metadata.rights import MAX_RIGHTS_FILE_SIZE
from mirror.formats.packages.base_reader import Location, ParsedPackage
from mirror.formats.packages.checksum_lists import match_in_any_algorithm
from mirror.model import times
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Datastream, Receipt
from mirror.signatures.verification import Findings
from mirror.workflows.importing.members import Member
from mirror.workflows.verify.collect import Collected
from mirror.workflows.verify.download_digests import Expected, check_declared, choose_and_check_bytes
from mirror.workflows.verify.fetch_plan import Candidate, plan_fetches

MAX_FILE_SIZE = 1 << 50  # the operator has chosen these files


@dataclass(frozen=True, slots=True)
class Expectation:
    """What a further manifest declares of a file."""

    declared: Datastream
    manifest: str = ""  # its path, if it only lies among the files
    is_listed: bool = False  # An outer manifest lists it as a file, so it may be about an earlier state.


@dataclass(slots=True, kw_only=True)
class Described:
    """A package that is read, and where its files are."""

    reading: ParsedPackage
    find: Callable[[Datastream, str], Member]  # by a reference; raises Rejected
    findings: Findings = field(default_factory=Findings)
    also: dict[str, list[Expectation]] = field(default_factory=dict)  # by member
    problems: list[Problem] = field(default_factory=list)
    followed: set[str] = field(default_factory=set)  # the paths of the further documents whose files it has taken in
    needs_signatures: bool = False
    may_close_absent_files: bool = False  # by rights among its files, which the package itself then does not show

    def expect(self, path: str, declared: Datastream, manifest: str = "", *, is_listed: bool = False) -> None:
        """Have the file checked against this size and these digests too."""
        self.also.setdefault(path, []).append(Expectation(declared, manifest, is_listed))


def gather(described: Described, spool: Spool, address: str = "") -> Collected:
    """The receipts name `address` as where the files were. The caller discards the result."""
    settings = Collecting(max_datastream_size=MAX_FILE_SIZE, needs_signatures=described.needs_signatures)
    plan = plan_fetches(described.reading, described.findings, settings, resolves=False)
    collected = Collected(
        package=plan.package, problems=[*described.problems, *described.findings.problems, *plan.problems]
    )
    found: list[tuple[Datastream, Candidate, Member]] = []
    for stream in plan.package.managed():
        refusals = []
        for candidate in plan.candidates.get(stream.id, ()):
            try:
                found.append((stream, candidate, _member(described, stream, candidate.location)))
                break
            except PackageRejected as error:
                refusals.append(error.problem(candidate.location.xpath, candidate.location.url))
        else:
            collected.problems += refusals[:1]
    done = {}
    try:
        for stream, candidate, member in sorted(found, key=lambda each: each[2].position):
            try:
                taken = _take(stream, candidate, member, described, spool, collected)
            except PackageRejected as error:
                collected.problems.append(error.problem(candidate.location.xpath, member.path))
            else:
                collected.note_check(taken)
                done[stream.id] = replace(
                    taken,
                    receipt=Receipt(
                        xpath=candidate.location.xpath, url=address or candidate.location.url, at=times.now()
                    ),
                )
    except BaseException:
        collected.discard()
        raise
    collected.package = plan.package.with_datastreams(lambda stream: done.get(stream.id, stream))
    if any(referred_rights.closes(each, _read_if_there(described, each)) for each in plan.possible_rights):
        collected.package = referred_rights.closed(collected.package)
    return collected


def _read_if_there(described: Described, reference: str) -> bytes | None:
    try:
        member = described.find(Datastream(id="", urls=(reference,)), reference)
        return b"".join(member.chunks()) if member.size <= MAX_RIGHTS_FILE_SIZE else None
    except PackageRejected:
        return None


def _member(described: Described, stream: Datastream, location: Location) -> Member:
    data = location.data
    return (
        described.find(stream, location.url)
        if data is None
        else Member(path="", size=len(data), chunks=lambda: iter([data]))
    )


def _check_expectation(content: Spooled, stream: Datastream, expected: Expectation, warnings: list[str]) -> None:
    try:
        check_declared(content, expected.declared)
    except PackageRejected as error:
        if not expected.manifest:
            raise
        if error.code is Code.DIGEST_MISMATCH and match_in_any_algorithm(expected.declared.digests, content.chunks()):
            return
        if not (expected.is_listed and stream.digests):
            said = f"by {expected.manifest}, {error.detail}. To take the files unchecked, use --plain"
            raise PackageRejected(error.code, said) from None
        warnings.append(f"{stream.name} does not match {expected.manifest}; only the outer manifest vouches for it")


def _take(
    stream: Datastream, candidate: Candidate, member: Member, described: Described, spool: Spool, into: Collected
) -> Datastream:
    also = described.also.get(member.path, [])
    declarations = (stream, *(expected.declared for expected in also))
    content = spool.holding(member.chunks(), (digest.algorithm for each in declarations for digest in each.digests))
    try:
        for expectation in also:
            _check_expectation(content, stream, expectation, described.reading.warnings)
    except PackageRejected:
        content.discard()
        raise
    expected = Expected(stream, candidate.location.encodings, candidate.steps, MAX_FILE_SIZE)
    got = Downloaded(
        content=content,
        encodings=member.encodings,
        media_type=member.served_as or "",
        is_fetched=member.served_as is not None,
    )
    content, encoding = choose_and_check_bytes(got, expected, spool)
    sha256 = content.hasher.hexdigest()
    size = content.size
    into.keep(content)
    return replace(stream, sha256=sha256, size=size, verified=candidate.verified, encoding=stream.encoding or encoding)
