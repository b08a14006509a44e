"""OK.csv and notOK.csv. Rows are committed to the catalog first, so a crash neither loses nor doubles one."""

import os
from collections import defaultdict
from pathlib import Path

from sqlalchemy import Connection, delete, insert, select

from mirror.archive import schema
from mirror.archive.catalog import Catalog
from mirror.archive.durable import Step, make_folder, reached, sync_folder, write_all
from mirror.archive.layout import Layout
from mirror.formats import logs


class LogRows:
    """The rows of one commit."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._rows: dict[tuple[str, str], list[tuple[str, ...]]] = defaultdict(list)

    def add(self, source: str, log: str, *cells: str) -> None:
        self._rows[source, log].append(cells)

    def save(self, connection: Connection) -> None:
        for (source, log), rows in self._rows.items():
            path = self._layout.log(source, log)
            start = path.stat().st_size if path.exists() else 0
            values = {"source": source, "log": log, "start": start, "rows": logs.write_rows(rows)}
            connection.execute(insert(schema.log_outbox).values(values))


def complete_logs(layout: Layout, catalog: Catalog) -> None:
    """Needs the write lock held."""
    with catalog.reading() as connection:
        waiting = connection.execute(select(schema.log_outbox)).all()
    for row in waiting:
        _append(layout.log(row.source, row.log), logs.write_rows([logs.COLUMNS[row.log]]), row.start, row.rows)
        reached(Step.LOG_APPENDED)
    if waiting:
        with catalog.writing() as connection:
            connection.execute(delete(schema.log_outbox))


def _append(path: Path, header: bytes, start: int, rows: bytes) -> None:
    """Writes whatever of the rows is not yet at `start`. An operator may have moved or edited the file since."""
    make_folder(path.parent)
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o666)
    try:
        size = os.fstat(descriptor).st_size

        def joined_at(offset: int) -> bytes:
            return (
                header + rows
                if not offset
                else rows
                if os.pread(descriptor, 1, offset - 1) == b"\n"
                else b"\r\n" + rows
            )

        expected = joined_at(start)
        found = os.pread(descriptor, len(expected), start)
        written = len(os.path.commonprefix([found, expected]))  # noqa: RUF071 - bytes, not paths
        # A power cut can leave the new length with zeros in place of the rows.
        if start <= size and (
            written == len(expected) or (size <= start + len(expected) and not found[written:].strip(b"\0"))
        ):
            if written < len(expected):
                os.ftruncate(descriptor, start + written)
            write_all(descriptor, expected[written:])
        else:
            write_all(descriptor, joined_at(size))
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
    if not (start and size):
        sync_folder(path.parent)
