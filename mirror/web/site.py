"""What every handler works with."""

from dataclasses import dataclass

from aiohttp import web

from mirror.archive.logins import Logins
from mirror.archive.store import Archive
from mirror.config.settings import Settings
from mirror.signatures.signer import Signer
from mirror.web.dissemination import Disseminator


@dataclass(slots=True)
class Site:
    archive: Archive
    signer: Signer
    logins: Logins

    @property
    def settings(self) -> Settings:
        return self.archive.settings

    @property
    def disseminator(self) -> Disseminator:
        return Disseminator(self.settings.server.url, self.signer)


SITE = web.AppKey("site", Site)
