"""Reads the files that may be a package's rights and are no part of it. One that cannot be had fails no record."""

from mirror.archive.spool.spool import Spool
from mirror.clients.download import download
from mirror.clients.fetcher import Fetcher
from mirror.clients.requests import Request
from mirror.clients.urls import parse_url
from mirror.common.tasks import for_each, in_thread
from mirror.formats.metadata import referred_rights
from mirror.formats.metadata.rights import MAX_RIGHTS_FILE_SIZE
from mirror.model.errors import PackageRejected, Unreachable
from mirror.model.package import Datastream, Form
from mirror.model.values import replace
from mirror.workflows.verify.fetch_plan import FetchPlan

_AT_MOST = Datastream(id="", size=MAX_RIGHTS_FILE_SIZE)  # A download ends once it is past the declared size.


def only_records(plan: FetchPlan) -> FetchPlan:
    """Return a plan for the files that hold metadata records, since any of those may be rights."""
    package = plan.package
    parts = (part for stream in package.datastreams() for part in stream.all_parts())
    records = [*package.metadata, *(record for node in (*package.walk(), *parts) for record in node.metadata)]
    files = {record.content for record in records if record.form is Form.FILE}
    return replace(plan, candidates={name: ways for name, ways in plan.candidates.items() if ways and name in files})


async def any_closes(plan: FetchPlan, fetcher: Fetcher, spool: Spool, asset: str, *, was_closed: bool) -> bool:
    verdicts = []

    async def judge(reference: str) -> None:
        got = None
        if url := plan.possible_rights[reference]:
            try:
                request = Request(url=parse_url(url), asset=asset, obeys_robots=plan.obeys_robots)
                got = await download(fetcher, spool, request, _AT_MOST)
            except (PackageRejected, Unreachable):
                got = None

        def closes() -> bool:
            data = b"".join(got.content.chunks()) if got else None
            return referred_rights.closes(reference, data, was_closed=was_closed)

        try:
            verdicts.append(await in_thread(closes))
        finally:
            if got:
                got.content.discard()

    await for_each(list(plan.possible_rights), judge, fetcher.settings.connections)
    return any(verdicts)
