"""Reads the files that may be a package's rights and are no part of it."""

from dataclasses import dataclass

from mirror.archive.spool.spool import Spool
from mirror.clients.download import ServerBusy, download
from mirror.clients.fetcher import Fetcher
from mirror.clients.requests import Request
from mirror.clients.urls import parse_url
from mirror.common.tasks import for_each, in_thread
from mirror.formats.metadata import referred_rights
from mirror.formats.metadata.rights import MAX_RIGHTS_FILE_SIZE
from mirror.model.errors import Code, PackageRejected, Problem
from mirror.model.package import Datastream
from mirror.model.values import replace
from mirror.workflows.verify.fetch_plan import FetchPlan

NOT_THE_FILE = "the answer is empty, an error message, or not XML"

_AT_MOST = Datastream(id="", size=MAX_RIGHTS_FILE_SIZE)  # A download ends once it is past the declared size.


@dataclass(frozen=True, slots=True)
class Unread:
    """A file that may be rights, and did not come."""

    problem: Problem
    holds_up_the_record: bool  # Without it, the record might open what it closes. It is likely to come later.


def only_records(plan: FetchPlan) -> FetchPlan:
    """Return a plan for the files that hold metadata records, since any of those may be rights."""
    files = plan.package.ids_of_record_files()
    return replace(plan, candidates={name: ways for name, ways in plan.candidates.items() if ways and name in files})


async def judge(
    plan: FetchPlan, fetcher: Fetcher, spool: Spool, asset: str, *, was_closed: bool
) -> tuple[bool, list[Unread]]:
    """Return whether any of them closes the package, and those that did not come."""
    verdicts = []
    errors: dict[str, PackageRejected] = {}

    async def one(reference: str) -> None:
        got = None
        if url := plan.possible_rights[reference]:
            try:
                request = Request(url=parse_url(url), asset=asset, obeys_robots=plan.obeys_robots)
                got = await download(fetcher, spool, request, _AT_MOST)
            except PackageRejected as error:
                errors[reference] = error

        def closes() -> bool:
            data = b"".join(got.content.chunks()) if got else None
            if data is not None and referred_rights.may_stand_in_for_the_file(data):
                errors[reference] = PackageRejected(Code.UNEXPECTED_CONTENT, NOT_THE_FILE)
            return referred_rights.closes(reference, data, was_closed=was_closed)

        try:
            verdicts.append(await in_thread(closes))
        finally:
            if got:
                got.content.discard()

    await for_each(list(plan.possible_rights), one, fetcher.settings.connections)
    is_closed = any(verdicts)
    return is_closed, [
        Unread(error.problem(uri=reference), isinstance(error, ServerBusy) and not is_closed)
        for reference in plan.possible_rights
        if (error := errors.get(reference))
    ]
