"""The steps of the demo. Every figure that it prints comes from the run, and it fails if the copies differ."""

import shlex
import shutil
import socket
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path

from mirror.archive.keys import load_signer
from mirror.archive.logins import Logins
from mirror.archive.store import Archive
from mirror.archive.writer import committing
from mirror.config.loading import load_settings
from mirror.demo.publisher import NAME, Publisher
from mirror.model.errors import MirrorError, UsageError
from mirror.model.package import Verified
from mirror.transfer.acceptance import Mode
from mirror.transfer.harvest import harvest
from mirror.transfer.policy import load_source
from mirror.transfer.retry import retry_open
from mirror.transfer.session import Workplace
from mirror.transfer.tally import Tally
from mirror.web.server import listening
from mirror.web.site import Site

Say = Callable[..., None]

_SETTINGS = """\
[archive]
name = "Demo {name}"

[server]
listen = "127.0.0.1:{port}"

[sources.{source}]
url = "{url}"
trust = ["{source}.pem"]
access = "public"
schedule = "manual"
"""


async def tell(folder: Path | None, say: Say) -> None:
    if folder and folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"--dir: {folder} is not an empty folder")
    folder = folder or Path(tempfile.mkdtemp(prefix="mirror-demo-"))
    publisher = Publisher()
    async with (
        publisher.online() as url,
        _mirror(folder / "library", "press", url, publisher.signer.certificate_pem) as library,
    ):
        await _follow_the_publisher(publisher, library, say)
        archive = library.archive
        signer = load_signer(archive.settings)
        async with (
            listening(Site(archive, signer, Logins(archive.layout))),
            _mirror(folder / "partner", "library", archive.settings.oai_url, signer.certificate_pem) as partner,
        ):
            say("", "4. A partner harvests everything back from us, and checks our signatures.")
            say("   " + await _harvest(partner, "library"), "   " + _compare(publisher, partner.archive))
    _say_what_next(folder, publisher, library.archive, say)


async def _follow_the_publisher(publisher: Publisher, library: Workplace, say: Say) -> None:
    damaged, revised = publisher.articles[4], publisher.articles[1]
    publisher.damage_once.add((damaged.number, "figure.png"))
    say(f"1. A first harvest of {len(publisher.articles)} signed articles from {NAME}. One file is damaged on the way.")
    say("   " + await _harvest(library, "press"))
    for failure in library.archive.ledger.failures("press"):
        say(f"   notOK.csv: {failure.identifier}, {failure.problems[0].code}. None of its files was stored.")

    say("", "2. The operator retries what failed.")
    await retry_open(library, load_source(library.archive.settings, "press"), tally := Tally("press"))
    say("   " + tally.summary())

    say("", "3. The publisher corrects one figure. The next harvest fetches that file alone.")
    publisher.revise(revised, "figure.png")
    say("   " + await _harvest(library, "press"))


@asynccontextmanager
async def _mirror(folder: Path, source: str, url: str, certificate: str) -> AsyncIterator[Workplace]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    folder.mkdir(parents=True)
    (folder / f"{source}.pem").write_text(certificate)
    (folder / "mirror.toml").write_text(_SETTINGS.format(name=folder.name, port=port, source=source, url=url))
    with Archive(load_settings(folder / "mirror.toml")) as archive:
        async with committing(archive) as committer:
            yield Workplace(archive, committer)


async def _harvest(place: Workplace, name: str) -> str:
    await harvest(place, load_source(place.archive.settings, name), tally := Tally(name), Mode())
    return tally.summary()


def _compare(publisher: Publisher, archive: Archive) -> str:
    files = 0
    for article in publisher.articles:
        version = archive.holdings.last_package(article.identifier)
        signed = [s for s in version.package.managed() if s.verified is Verified.SIGNATURE] if version else []
        places = archive.holdings.places(stream.sha256 for stream in signed)
        held = {stream.name: b"".join(archive.holdings.read(places[stream.sha256])) for stream in signed}
        if held != article.files:
            raise MirrorError(f"the partner's copy of {article.identifier} differs from the publisher's")
        files += len(held)
    return f"Its {files} files are the publisher's, byte for byte, each verified by signature on both hops."


def _say_what_next(folder: Path, publisher: Publisher, archive: Archive, say: Say) -> None:
    state, command = (
        archive.layout.root,
        "mirror" if shutil.which("mirror") else shlex.quote(str(Path(sys.executable).with_name("mirror"))),
    )
    tape = next(state.glob("tapes/harvest/*/*.xml"))
    say(
        "",
        f"The files are in {folder}:",
        "   library/state/arcs/          the verified files",
        "   library/state/tapes/         the records as received, and every version",
        "   library/state/logs/press/    OK.csv and notOK.csv",
        "   partner/                     the partner's copy",
        "",
        "Try next:",
        f"   cd {shlex.quote(str(state.parent))}",
        f"   {command} status",
        f"   {command} show {publisher.articles[1].identifier}",
        f"   {command} inspect --trust press.pem {tape.relative_to(state.parent)}",
        f"   {command} serve     # then open {archive.settings.oai_url}?verb=ListRecords&metadataPrefix=oai_dc",
        f"   {command} init ~/my-mirror     # to start on a real producer",
    )
