"""`user add`, `user list` and `user remove`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mirror.cli.options import Config, settings_of
from mirror.cli.output import say, say_table
from mirror.model.errors import UsageError
from mirror.model.users import UserRole

if TYPE_CHECKING:
    from mirror.archive.logins import Logins

app = typer.Typer(help="Add, list and remove logins.", no_args_is_help=True, rich_markup_mode=None)

Name = Annotated[str, typer.Argument(metavar="NAME")]


@app.command()
def add(
    name: Name,
    role: Annotated[UserRole, typer.Option(help="Each includes the ones before it.")],
    from_stdin: Annotated[
        bool, typer.Option("--password-stdin", help="Read the password from standard input.")
    ] = False,
    config: Config = None,
) -> None:
    """Add a login, or give one a new password and role."""
    logins = _logins(config)
    if from_stdin:
        password = sys.stdin.buffer.readline().decode("utf-8-sig", "replace").rstrip("\r\n")
    elif sys.stdin.isatty():
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    else:
        raise UsageError("there is no terminal to ask for the password; pipe it in with --password-stdin")
    say(f"{'Changed' if logins.add(name, role, password) else 'Added'} {name} ({role}).")


@app.command("list")
def list_users(config: Config = None) -> None:
    """List the logins."""
    say_table([(user.name, user.role) for user in _logins(config).users()] or [("There are no logins.",)])


@app.command()
def remove(name: Name, config: Config = None) -> None:
    """Remove a login. A running daemon refuses it at once."""
    _logins(config).remove(name)
    say(f"Removed {name}.")


def _logins(config: Path | None) -> "Logins":
    from mirror.archive.folder import refuse_without_catalog
    from mirror.archive.layout import Layout
    from mirror.archive.logins import Logins

    layout = Layout(settings_of(config).archive.state_dir)
    refuse_without_catalog(layout)
    return Logins(layout)
