"""The failures by cause, as a page and as CSV, and their buttons."""

import asyncio
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from aiohttp import web

from mirror.archive.archive import Archive
from mirror.formats import csv_logs
from mirror.model.errors import Code, NotFound, UsageError
from mirror.model.users import UserRole
from mirror.web.auth import require
from mirror.web.console.common import action, link, of_withdrawn_assets, show
from mirror.web.context import CONTEXT
from mirror.web.threads import costly, quick
from mirror.workflows.monitor import failures as workflow
from mirror.workflows.monitor.failures import FailureReport

SHOWN_FOR_A_CAUSE = 25
RETRY_PATIENCE_SECONDS = 10

_FILTERS = ("source", "error", "text", "dismissed")


async def failures(request: web.Request) -> web.Response:
    return await costly(request, _page, request, await _filters_of(request))


def _page(request: web.Request, filters: dict[str, str]) -> web.Response:
    settings = request.app[CONTEXT].settings
    return show(
        request,
        "failures",
        "Dismissed failures" if filters["dismissed"] else "Failures",
        causes=workflow.by_cause(_matching(request, filters)),
        filters=filters,
        names=[*settings.sources, *settings.targets],
        errors=[*Code, "refused"],
        shown=SHOWN_FOR_A_CAUSE,
    )


async def as_csv(request: web.Request) -> web.Response:
    """`mirror retry --log` reads it."""
    return await costly(request, _csv, request, await _filters_of(request))


def _csv(request: web.Request, filters: dict[str, str]) -> web.Response:
    rows = (
        (
            failure.identifier,
            problem.xpath,
            problem.uri,
            failure.last_failed or "",
            problem.code,
            problem.detail,
            failure.source_or_target,
        )
        for failure in _matching(request, filters)
        for problem in failure.problems
    )
    headers = {"Content-Type": "text/csv; charset=utf-8", "Content-Disposition": 'attachment; filename="failures.csv"'}
    return web.Response(body=csv_logs.write_rows([(*csv_logs.COLUMNS["notOK"], "source"), *rows]), headers=headers)


async def retry(request: web.Request) -> web.Response:
    """Retry one record, or all that the form's filters choose."""
    form = await action(request)
    context = request.app[CONTEXT]
    chosen: dict[str, list[str]] = {}
    for failure in await costly(request, _matching, request, form):
        if form.get("identifier") in (None, failure.identifier):
            chosen.setdefault(failure.source_or_target, []).append(failure.identifier)
    tasks = [context.controls.retry(name, identifiers) for name, identifiers in chosen.items()]
    if tasks and (await asyncio.wait(tasks, timeout=RETRY_PATIENCE_SECONDS))[1]:
        raise web.HTTPSeeOther(link(request, "failures", notice="retrying"))
    known = await quick(context.archive.source_records.known, form.get("source", ""), [form.get("identifier", "")])
    if not known.failures and (seen := next(iter(known.seen.values()), None)):
        raise web.HTTPSeeOther(link(request, "asset", id=seen.asset, notice="mended"))
    raise web.HTTPSeeOther(link(request, "failures", notice="retried"))


async def dismiss(request: web.Request) -> web.Response:
    form = await action(request)
    context = request.app[CONTEXT]
    source, identifier, reason = (form.get(name, "") for name in ("source", "identifier", "reason"))
    user = await require(request, UserRole.OPERATOR)
    try:
        await workflow.dismiss(context.archive, context.committer, source, [identifier], reason, user.name)
    except (NotFound, UsageError) as error:
        return show(request, "message", "Not dismissed", status=400, message=str(error))
    raise web.HTTPSeeOther(link(request, "failures", notice="dismissed"))


async def _filters_of(request: web.Request) -> dict[str, str]:
    await require(request, UserRole.OPERATOR)
    return {name: request.query.get(name, "").strip() for name in _FILTERS}


def _matching(request: web.Request, filters: dict[str, str]) -> list[FailureReport]:
    source, error, text, dismissed = (filters.get(name, "") for name in _FILTERS)

    def matches(failure: FailureReport) -> bool:
        if source not in ("", failure.source_or_target) or error not in ("", failure.error):
            return False
        said = (
            f"{failure.identifier} {failure.title or ''} {problem.detail} {problem.uri}" for problem in failure.problems
        )
        return any(text.casefold() in words.casefold() for words in said)

    return list(filter(matches, _open_failures(request.app[CONTEXT].archive, dismissed=bool(dismissed))))


def _open_failures(archive: Archive, *, dismissed: bool) -> Iterator[FailureReport]:
    for source, group in groupby(workflow.open_failures(archive, dismissed=dismissed), lambda each: each.source):
        found = list(group)
        hidden = of_withdrawn_assets(archive, source or "", [each.identifier for each in found if each.title])
        yield from (replace(each, title=None) if each.identifier in hidden else each for each in found)
