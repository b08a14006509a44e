"""The state folder, opened."""

from functools import cached_property
from types import TracebackType
from typing import Self

from mirror.archive.catalog import Catalog
from mirror.archive.damage import DamageList
from mirror.archive.deliveries import Deliveries
from mirror.archive.events import Events
from mirror.archive.folder import Folder
from mirror.archive.holdings import Holdings
from mirror.archive.keys import load_secret
from mirror.archive.layout import Layout
from mirror.archive.ledger import Ledger
from mirror.archive.storage import Storage
from mirror.archive.withdrawals import Withdrawals
from mirror.config.settings import Settings


class Archive:
    def __init__(self, settings: Settings, catalog: Catalog | None = None) -> None:
        self.settings = settings  # the daemon replaces them when it reloads
        self.layout = Layout(settings.archive.state_dir)
        self.catalog = catalog or Catalog.open(self.layout)
        self.storage: Storage = Folder(self.layout)
        self.holdings = Holdings(self.storage, self.catalog)
        self.ledger = Ledger(self.catalog)
        self.damage = DamageList(self.catalog)
        self.withdrawals = Withdrawals(self.catalog)
        self.events = Events(self.catalog)
        self.deliveries = Deliveries(self.catalog)

    @cached_property
    def secret(self) -> bytes:
        return load_secret(self.layout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.catalog.close()
