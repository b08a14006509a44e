"""`import` and `export`."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from mirror.cli.options import Config, settings_of
from mirror.cli.output import complain, say
from mirror.model.errors import UsageError


class Access(StrEnum):
    PUBLIC = "public"
    RESTRICTED = "restricted"


def import_(
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Folders, ZIP or tar files, packages, bags or tapes.")
    ],
    access: Annotated[Access | None, typer.Option(help="Who may have the files. New assets are restricted.")] = None,
    identifier: Annotated[str, typer.Option("--id", metavar="ID", help="The asset's identifier, for one PATH.")] = "",
    plain: Annotated[
        bool, typer.Option("--plain", help="Take the files as they are, whatever they look like.")
    ] = False,
    name_encoding: Annotated[
        str, typer.Option(metavar="NAME", help="The code page of file names that are not UTF-8, such as shift_jis.")
    ] = "",
    config: Config = None,
) -> None:
    """Take in local material, each asset whole or not at all."""
    from mirror.archive.changes import RecordChange, Result
    from mirror.cli.runner import with_runtime
    from mirror.model.claims import Outcome
    from mirror.workflows.importing.options import ImportOptions
    from mirror.workflows.importing.run import import_paths, report

    settings = settings_of(config)
    outcomes = Counter[Outcome]()
    for path in paths:
        if not path.exists():
            raise UsageError(f"there is no file or folder {path}")
        if settings.archive.state_dir.resolve().is_relative_to(path.resolve()):
            raise UsageError(f"{path} is, or holds, our own state folder")
    if identifier and len(paths) > 1:
        raise UsageError("--id goes with one PATH")
    try:
        b"\xff".decode(name_encoding or "utf-8", "backslashreplace")
    except (LookupError, ValueError):
        raise UsageError(f"--name-encoding: {name_encoding} is no code page; try shift_jis, gbk or cp866") from None

    def tell(entry: RecordChange, result: Result) -> None:
        outcomes[result.outcome] += 1
        for line in report(entry, result):
            (complain if result.outcome is Outcome.FAILED else say)(line.replace("\n", " "))

    options = ImportOptions(
        access=access and access.value, identifier=identifier.strip(), is_plain=plain, name_encoding=name_encoding
    )
    status = with_runtime(settings, lambda runtime: import_paths(runtime, paths, options, tell))
    stored = outcomes[Outcome.STORED] + outcomes[Outcome.DELETED]
    failed = outcomes[Outcome.FAILED]
    say(f"import: {stored:,} stored, {outcomes.total() - stored - failed:,} unchanged, {failed:,} failed")
    raise typer.Exit(1 if failed else status)
