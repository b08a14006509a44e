"""What every handler works with."""

from collections.abc import Callable
from dataclasses import dataclass, field

from aiohttp import web

from mirror.archive.logins import Logins
from mirror.archive.store import Archive
from mirror.archive.writer import Committer
from mirror.config.settings import Settings
from mirror.signatures.signer import Signer
from mirror.transfer.deposit import Depositor
from mirror.web.dissemination import Disseminator
from mirror.web.throttle import Throttle
from mirror.web.transforms import Registry


@dataclass(slots=True)
class Site:
    archive: Archive
    committer: Committer
    signer: Signer
    registry: Registry
    logins: Logins
    depositor: Depositor
    on_deposit: Callable[[], None]
    throttle: Throttle = field(default_factory=Throttle)

    @property
    def settings(self) -> Settings:
        return self.archive.settings

    @property
    def disseminator(self) -> Disseminator:
        return Disseminator(self.settings.server.url, self.signer, self.registry)


SITE = web.AppKey("site", Site)
