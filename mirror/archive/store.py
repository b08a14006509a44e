"""The state folder, opened."""

from types import TracebackType
from typing import Self

from mirror.archive.catalog import Catalog
from mirror.archive.holdings import Holdings
from mirror.archive.layout import Layout
from mirror.archive.ledger import Ledger
from mirror.config.settings import Settings


class Archive:
    def __init__(self, settings: Settings, catalog: Catalog | None = None) -> None:
        self.settings = settings  # the daemon replaces them when it reloads
        self.layout = Layout(settings.archive.state_dir)
        self.catalog = catalog or Catalog.open(self.layout)
        self.holdings = Holdings(self.layout, self.catalog)
        self.ledger = Ledger(self.catalog)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.catalog.close()
