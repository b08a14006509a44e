"""The catalog's tables, as the newest migration leaves them. Times are UTC text."""

from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Connection,
    Dialect,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    TypeDecorator,
    false,
    text,
)
from sqlalchemy.types import TypeEngine

from mirror.archive.catalog.packing import PackedDigest, PackedText

REVISION = "0004"
STORAGE_FACT = "storage"
FAILED_COMMIT_FACT = "failed commit"  # a token, which is written only to have written something
COMMITS_FACT = "commits"  # how many there have been
ANSWERED_FACT = "answered"  # the latest responseDate that we have given
MARKED_FACT = "marked from"  # the first sequence number whose datastreams have today's `restricted` marks
ACCESS_FACT = "access of "  # The name of a source follows.
RENAMED_FACT = "present name of "  # The former name of a source follows.
LISTED_FACT = "listed by "  # The name of a source follows.
FILLED_THROUGH_FACT = "holdings filled through"  # a sequence number, while an upgrade is under way
MOUNT_POINT_FACT = "mount point of "  # The path of a target's folder follows.
STEADY_FILE_FACT = "steady "  # The SHA-256 of a file follows.
PENDING_RIGHTS_FACT = "pending rights of "  # The identifier of an asset follows.
UNKNOWN_LOSS_FACT = "unknown loss in "  # The name of a tape follows.
OWED_EVENTS_FACT = "owed closings"  # the events of a rebuild that are on no tape yet
# While the containers hold what an older catalog lacks: the last numbers of those versions and events.
LACKED_VERSION_FACT = "last lacked version"
LACKED_ASSET_FACT = "lacks a version of "  # The identifier of an asset follows.
LACKED_USES_FACT = "lacks uses of "  # The SHA-256 of a file follows. It lists the assets.
LACKED_EVENT_FACT = "last lacked event"
FIRST_LACKED_STAMP_FACT = "first lacked stamp"
LAST_LACKED_STAMP_FACT = "last lacked stamp"

tables = MetaData()

_ON_POSTGRES = "postgresql"  # its options wait in `info`, as naming one would import that dialect on every start

# SQLite keeps a table in the order of its key only if that is declared a plain INTEGER.
_Serial = BigInteger().with_variant(Integer, "sqlite")
_Count = _Serial  # a producer may name any number, and SQLite's INTEGER has 64 bits
_Kind = type[TypeEngine[Any]] | TypeEngine[Any]


def without_nul(value: str) -> str:
    return value.replace("\0", "\ufffd")


class _PostgresText(TypeDecorator[str]):
    """Sorts by its bytes as in SQLite, whatever the server's locale. PostgreSQL would refuse a NUL."""

    impl = Text(collation="C")
    cache_ok = True

    def process_bind_param(self, value: str | None, dialect: Dialect) -> str | None:
        return value and without_nul(value)


_Text = Text().with_variant(_PostgresText(), "postgresql")
_LongText = PackedText().with_variant(_PostgresText(), "postgresql")
_Digest = PackedDigest().with_variant(_PostgresText(), "postgresql")


def _key(name: str, kind: _Kind = _Text) -> Column[Any]:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _columns(kind: _Kind, *names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names]


def _defaulted(kind: _Kind, *names: str) -> list[Column[Any]]:
    """Make columns that are empty, zero or false until something says otherwise."""
    default: Any = "" if kind is _Text else false() if kind is Boolean else "0"
    return [Column(name, kind, nullable=False, server_default=default) for name in names]


def _only(name: str, column: str, flag: str) -> Index:
    """Make an index of the few rows that have a flag set."""
    return Index(name, column, sqlite_where=text(f"{flag} = 1"), info={_ON_POSTGRES: {"where": text(flag)}})


def _extent() -> list[Column[Any]]:
    return [*_columns(_Text, "container"), *_columns(BigInteger, "start", "length")]


containers = Table(
    "containers",
    tables,
    _key("name"),
    *_columns(BigInteger, "length"),  # committed
    *_columns(Boolean, "sealed"),
    *_defaulted(BigInteger, "head_crc", "audit_sequence"),
    *_defaulted(_Text, "sha256", "found", "listed", "accepted", "fault", "audited"),
    Index("containers_by_state", "sealed"),
)

copies = Table(
    "copies",
    tables,
    _key("sha256", _Digest),
    _key("container"),
    *_columns(BigInteger, "start", "length"),
    *_defaulted(BigInteger, "header_crc"),
    *_defaulted(Boolean, "damaged"),
    Index("copies_by_container", "container", "start", "length", "header_crc"),
    _only("copies_damaged", "sha256", "damaged"),
    sqlite_with_rowid=False,
)

versions = Table(
    "versions",
    tables,
    _key("sequence", _Serial),
    *_columns(_Text, "package_id", "asset", "stamp", "source", "access", "sets", "verified"),
    *_columns(_Count, "number"),
    *_columns(Boolean, "deleted", "newest"),
    *_extent(),
    *_columns(_Text, "datestamp"),  # in OAI-PMH: the stamp, or the time of a later withdrawal or its undoing
    *_columns(_LongText, "summary"),
    *_columns(_Text, "files", "metadata", "harvest_container"),
    *_columns(BigInteger, "harvest_start", "harvest_length"),
    *_defaulted(Boolean, "damaged", "harvest_damaged"),
    Index("versions_by_datestamp", "datestamp", "sequence"),
    Index("versions_by_container", "container", "start"),
    Index("versions_by_tape", "container", "datestamp", "sequence"),
    Index("versions_by_harvest_container", "harvest_container", "harvest_start"),
    _only("versions_damaged", "container", "damaged"),
    _only("versions_harvest_damaged", "harvest_container", "harvest_damaged"),
    Index("versions_by_package", "package_id", unique=True).ddl_if(dialect="sqlite"),
    # A deletion's identifier may be longer than PostgreSQL's other indexes take.
    Index("versions_by_package", "package_id", info={_ON_POSTGRES: {"using": "hash"}}).ddl_if(dialect="postgresql"),
    Index("versions_by_asset", "asset", "sequence"),
    Index("versions_by_stamp", "stamp", "sequence"),
)

assets = Table(
    "assets",
    tables,
    _key("identifier"),
    *_columns(BigInteger, "sequence"),  # of the newest version or deletion
    *_columns(_Count, "number", "upstream_number"),
    *_columns(Boolean, "deleted"),
    *_columns(_Text, "source", "owner", "owner_origin", "origin", "origin_datestamp", "source_datestamp"),
    sqlite_with_rowid=False,
)

set_members = Table(
    "set_members", tables, _key("spec"), _key("stamp"), _key("sequence", BigInteger), sqlite_with_rowid=False
)

sets = Table("sets", tables, _key("spec"))

content_identifiers = Table(
    "content_identifiers",
    tables,
    _key("identifier"),
    _key("sequence", BigInteger),
    *_columns(_Text, "fragment"),  # the part that has it, if that is not the whole
    sqlite_with_rowid=False,
)

datastream_uses = Table(
    "datastream_uses",
    tables,
    _key("sha256", _Digest),
    _key("sequence", BigInteger),
    *_columns(_Text, "media_type", "name", "verified"),
    *_columns(Boolean, "restricted"),  # Its rights may restrict it, and only the package can tell.
    sqlite_with_rowid=False,
)

# The last record that each source sent under each identifier, of those that did not fail.
records = Table(
    "records",
    tables,
    _key("source"),
    _key("identifier"),
    *_columns(_Text, "asset", "datestamp"),
    *_columns(_Digest, "sha256", "gist"),
    *_columns(_Text, "outcome"),
    *_columns(Boolean, "deleted"),
    Index("records_by_asset", "source", "asset"),
    sqlite_with_rowid=False,
)

failures = Table(
    "failures",
    tables,
    _key("source"),
    _key("identifier"),
    *_columns(_Text, "datestamp", "sha256", "gist", "first_at", "last_at", "dismissed"),  # the last: a reason
    *_columns(_Count, "attempts"),
    *_columns(Boolean, "repeated"),  # the last two attempts failed in just the same way
    *_columns(JSON, "problems"),
    *_defaulted(_Text, "title"),
)

positions = Table(
    "positions", tables, _key("source"), _key("url"), _key("prefix"), _key("spec"), *_columns(_Text, "position")
)

# How each kind of run last went, for each source.
runs = Table(
    "runs",
    tables,
    _key("job"),
    _key("name"),
    *_columns(_Text, "started", "succeeded", "error", "not_before", "alerted", "bookmark"),
)

run_history = Table(
    "run_history",
    tables,
    _key("source"),
    _key("number", BigInteger),
    *_columns(_Text, "kind", "started", "ended", "summary", "error"),
)

events = Table(
    "events",
    tables,
    _key("sequence", _Serial),
    *_columns(_Text, "id", "kind", "at", "subject"),
    *_columns(JSON, "details"),
    *_extent(),
    *_defaulted(Boolean, "damaged"),
    Index("events_by_container", "container", "start"),
    _only("events_damaged", "container", "damaged"),
    Index("events_by_id", "id", unique=True),
    Index("events_by_subject", "subject", "sequence"),
    Index("events_by_time", "kind", "at", "sequence"),
)

# Rows that are committed, and perhaps not yet in their log.
log_outbox = Table(
    "log_outbox", tables, _key("source"), _key("log"), *_columns(BigInteger, "start"), *_columns(LargeBinary, "rows")
)

# Asynchronous ingests that wait, or have failed.
deposits = Table(
    "deposits",
    tables,
    _key("asset"),
    *_columns(_Text, "at", "sip", "error"),
    *_columns(JSON, "agent"),
)

# How far each target's queue has been filled, and from which sources.
targets = Table("targets", tables, _key("name"), *_columns(_Text, "sources"), *_columns(BigInteger, "queued_through"))

deliveries = Table(
    "deliveries",
    tables,
    _key("target"),
    _key("sequence", BigInteger),
    *_columns(_Text, "asset"),
    *_defaulted(_Count, "attempts"),
    *_defaulted(_Text, "ticket", "refusal", "not_before"),
    Index("deliveries_by_asset", "target", "asset", "sequence"),
)

# The last version of each asset that each target is done with.
delivered = Table(
    "delivered",
    tables,
    _key("asset"),
    _key("target"),
    *_columns(BigInteger, "sequence"),
    *_columns(_Text, "remote_id"),  # empty while the target has no copy
    sqlite_with_rowid=False,
)

# What can be searched: the entities, representations and files of the newest versions. Their words are in the
# full-text index, under the same id.
documents = Table(
    "documents",
    tables,
    _key("id", _Serial),
    *_columns(BigInteger, "sequence"),  # of the version
    *_columns(_Text, "kind", "part", "date"),
    Index("documents_by_version", "sequence"),
    Index("documents_by_kind", "kind", "id"),
    Index("documents_by_date", "kind", "date"),
)

# What each day added. `assets` and `deleted` may fall; the last three count datastreams by how they were verified.
totals = Table(
    "totals",
    tables,
    _key("source"),
    _key("day"),
    *_columns(BigInteger, "assets", "deleted", "versions", "bytes", "failures", "signature", "checksum", "none"),
)

# The newest version of each live asset, as lists and reports show it.
holdings = Table(
    "holdings",
    tables,
    _key("sequence", _Serial),
    *_columns(_Text, "asset", "source", "stamp", "opens"),
    *_columns(_LongText, "details"),
    *_columns(_Count, "number", "withheld"),
)

# Which holdings have each value of each facet, such as the year 2020. Withdrawn assets are left out, here and below.
facets = Table("facets", tables, _key("key", BigInteger), _key("sequence", BigInteger), sqlite_with_rowid=False)

facet_counts = Table(
    "facet_counts",
    tables,
    _key("facet"),
    _key("source"),
    _key("value"),
    *_columns(BigInteger, "assets", "files", "bytes"),
    sqlite_with_rowid=False,
)

# The versions that have each DOI, handle or URL, however it is spelled.
aliases = Table("aliases", tables, _key("key", BigInteger), _key("sequence", BigInteger), sqlite_with_rowid=False)

formats = Table(
    "formats",
    tables,
    _key("sha256", _Digest),
    *_columns(_Text, "puid", "name", "note"),
    Index("formats_by_note", "note"),
    sqlite_with_rowid=False,
)

scans = Table(
    "scans",
    tables,
    _key("sha256", _Digest),
    *_columns(_Text, "verdict", "detail"),
    Index("scans_by_verdict", "verdict"),
    sqlite_with_rowid=False,
)

# How many files have each format, each note on their format, and each verdict of the virus scanner.
finding_counts = Table(
    "finding_counts", tables, _key("kind"), _key("value"), *_columns(BigInteger, "files"), sqlite_with_rowid=False
)

withdrawals = Table("withdrawals", tables, _key("asset"), *_columns(_Text, "at", "reason"))

facts = Table("facts", tables, _key("name"), *_columns(_Text, "value"))

# Only a shared catalog uses these two. One machine keeps logins, keys and logs in its state folder.
vault = Table("vault", tables, _key("name"), *_columns(LargeBinary, "value"))

log_parts = Table(
    "log_parts", tables, _key("source"), _key("log"), _key("number", BigInteger), *_columns(LargeBinary, "rows")
)

# By kind of tape: the columns that say where a record is, and a name that the record holds.
TAPE_RECORDS = {
    "archive": (versions.c.container, versions.c.start, versions.c.package_id),
    "harvest": (versions.c.harvest_container, versions.c.harvest_start, versions.c.package_id),
    "events": (events.c.container, events.c.start, events.c.id),
}

_FULL_TEXT = {
    "sqlite": [
        *(
            f"CREATE VIRTUAL TABLE words_of_{kind} USING fts5(title, creator, subject, description, publisher,"
            " contributor, date, type, format, identifier, source, language, relation, coverage, rights, other, whole,"
            " tokenize='unicode61 remove_diacritics 2', columnsize=0, content='')"
            for kind in ("entities", "representations", "files")
        ),
        "CREATE TABLE search_texts (id INTEGER PRIMARY KEY, documents BLOB NOT NULL)",
    ],
    "postgresql": [
        'CREATE TABLE search_words (id BIGINT NOT NULL, words TEXT COLLATE "C" NOT NULL)',
        "CREATE INDEX search_words_by_id ON search_words (id)",
        "CREATE INDEX search_words_by_word ON search_words USING gin (array_to_tsvector(string_to_array(words, ' ')))",
    ],
}
_VERSION_TABLE = (
    "CREATE TABLE alembic_version (version_num VARCHAR(32) NOT NULL,"
    " CONSTRAINT alembic_version_pkc PRIMARY KEY (version_num))",
    f"INSERT INTO alembic_version VALUES ('{REVISION}')",
)


def create(connection: Connection, *, unless_there: bool = False) -> None:
    """Create an empty catalog at the newest revision, without the wait for Alembic."""
    if connection.dialect.name == _ON_POSTGRES:
        for index in (index for table in tables.tables.values() for index in table.indexes):
            index.dialect_options[_ON_POSTGRES].update(index.info.get(_ON_POSTGRES, {}))
    tables.create_all(connection, checkfirst=unless_there)
    for statement in (*_FULL_TEXT[connection.dialect.name], *_VERSION_TABLE):
        connection.exec_driver_sql(statement)
