"""OK.csv and notOK.csv: written so that a spreadsheet runs nothing, and read back however one saved them."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from mirror.formats.encodings import decode
from mirror.model.redaction import redact

COLUMNS = {
    "OK": ("identifier", "xpath", "uri", "collected_at", "container", "datastream_id", "digest"),
    "notOK": ("identifier", "xpath", "uri", "collected_at", "error", "detail"),
}

# A cell that starts with the guard itself gets another, so that taking one off always gives the original.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_DELIMITERS = ",;\t|"
_LATER_CELL = re.compile(r'(?<=,)(?:"(?:[^"\n]|"")*+"|[^,\r\n]++)')


def write_rows(rows: Iterable[Sequence[str]]) -> bytes:
    out = io.StringIO()
    csv.writer(out).writerows([["'" + cell if _FORMULA.match(cell) else cell for cell in row] for row in rows])
    return out.getvalue().encode(errors="replace")


def redact_rows(rows: bytes) -> bytes:
    """Redact whole lines of a log. The identifier stays as it is, for `retry`, and so does every other byte."""
    if not any(sign in rows for sign in b"@?&;%"):
        return rows
    text = _LATER_CELL.sub(lambda cell: redact(cell[0]), rows.decode(errors="surrogateescape"))
    return text.encode(errors="surrogateescape")


def read_identifiers(data: bytes) -> list[str]:
    """Return the identifiers in a log or a plain list, each once. Raise ValueError if they cannot be told."""
    try:
        text = decode(data)
    except UnicodeDecodeError:
        text = data.decode(errors="replace")  # a code page harms only the cells that we check below
    if "\0" in text or data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is not a text file; save the sheet as CSV")
    lines = re.split(r"\r\n|\r|\n", text.rstrip("\x1a"))
    try:
        cells = _column(lines)
        cells = _without_header(lines) if cells is None else cells
    except csv.Error as error:
        raise ValueError(f"this is not readable as CSV ({error})") from None
    identifiers = [_unguard(cell) for cell in map(_trim, cells) if cell and cell.lower() != "identifier"]
    if unreadable := next((identifier for identifier in identifiers if "\ufffd" in identifier), None):
        raise ValueError(f"the identifier {unreadable!r} is not UTF-8; save the file as 'CSV UTF-8'")
    return list(dict.fromkeys(identifiers))


def _rows(lines: list[str], delimiter: str) -> list[list[str]]:
    return list(csv.reader([line + "\n" for line in lines], delimiter=delimiter, skipinitialspace=True))


def _column(lines: list[str]) -> list[str] | None:
    for number, line in enumerate(lines):
        for delimiter in sorted(_DELIMITERS, key=line.count, reverse=True) if "identifier" in line.lower() else ():
            names = [_trim(name).lower() for name in _rows([line], delimiter)[0]]
            if "identifier" in names:
                column = names.index("identifier")
                rows = _rows(lines[number + 1 :], delimiter if delimiter in line else "\x1f")
                return [row[column] for row in rows if len(row) > column and not _is_remark(row)]
    return None


def _without_header(lines: list[str]) -> list[str]:
    """Read a plain list, or log rows picked out by `grep`. An identifier may itself hold a comma."""
    cells = []
    for line in (line for line in lines if not _is_remark([line])):
        rows = (_rows([line], delimiter)[0] for delimiter in _DELIMITERS)
        log_rows = (row for row in rows if len(row) >= len(COLUMNS["notOK"]) - 1 or (row[1:] and not any(row[1:])))
        cells += (next(log_rows, None) or _rows([line], "\t")[0])[:1]
    return cells


def _is_remark(row: list[str]) -> bool:
    return row[0].lstrip().startswith(("# ", "sep=")) and not any(row[1:])


def _trim(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b").strip()


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
