"""`failures` and `dismiss`."""

import getpass
import os
import textwrap
from typing import Annotated

import typer

from mirror.cli.options import Config, Json, OneSource, settings_of
from mirror.cli.output import count, say, say_json

_SHOWN_PER_CAUSE = 10


def failures(
    source: OneSource = None,
    everything: Annotated[
        bool, typer.Option("--all", help="List every record, not the first ten of each cause.")
    ] = False,
    dismissed: Annotated[bool, typer.Option("--dismissed", help="List the dismissed failures instead.")] = False,
    as_json: Json = False,
    config: Config = None,
) -> None:
    """List the open failures by cause, with what to do."""
    from mirror.archive.store import Archive
    from mirror.transfer.failures import by_cause, describe_failure
    from mirror.transfer.policy import chosen_sources

    settings = settings_of(config)
    with Archive(settings) as archive:
        names = list(dict.fromkeys([*settings.sources, *archive.ledger.open_failure_counts()]))
        if source:
            names = [source] if source in names else chosen_sources(settings, [source])
        causes = by_cause(found for name in names for found in archive.ledger.failures(name, dismissed=dismissed))
        if as_json:
            say_json({"failures": [describe_failure(archive, found) for cause in causes for found in cause.failures]})
            return
        for cause in causes:
            say(f"{cause.error}: {count(len(cause.failures), 'record')}")
            say(*textwrap.wrap(cause.advice, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False))
            for failure in cause.failures[: None if everything else _SHOWN_PER_CAUSE]:
                due, problem = describe_failure(archive, failure)["next_attempt"], failure.problems[0]
                then = (
                    f"; dismissed: {failure.dismissed}"
                    if dismissed
                    else f"; the daemon retries at {due}"
                    if due
                    else ""
                )
                say(f"  - {failure.source}  {failure.identifier}  ({count(failure.attempts, 'attempt')}{then})")
                say(f"      {problem.detail}", *([f"      {problem.uri}"] if problem.uri else []))
            if not everything and (more := len(cause.failures) - _SHOWN_PER_CAUSE) > 0:
                say(f"  and {more:,} more; --all lists them")
            say("")
    if not causes:
        say(f"No {'dismissed' if dismissed else 'open'} failures.")


def dismiss(
    source: Annotated[str, typer.Argument(metavar="SOURCE")],
    identifiers: Annotated[list[str], typer.Argument(metavar="ID...")],
    reason: Annotated[str, typer.Option(metavar="TEXT", help="Why. It is kept on the event tape.")],
    config: Config = None,
) -> None:
    """Close failures that will not be mended."""
    from mirror.cli.running import with_workplace
    from mirror.transfer import failures as workflow

    with_workplace(
        settings_of(config),
        lambda place: workflow.dismiss(place.archive, place.committer, source, identifiers, reason, operator()),
    )
    say(f"Dismissed {count(len(set(identifiers)), 'failure')}. A changed record from the producer is tried again.")


def operator() -> str:
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        return f"uid {os.getuid()}"
