"""What the operator or the inbox says of the paths to import."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from mirror.model.errors import Problem


@dataclass(frozen=True, slots=True, kw_only=True)
class ImportOptions:
    access: str | None = None
    identifier: str = ""
    is_plain: bool = False  # take the files as they are, whatever they look like
    is_unattended: bool = False  # they came through the inbox
    name_encoding: str = ""  # of file names that are not in UTF-8
    neighbours: tuple[Path, ...] = ()  # In the inbox, a lone document may take only these files and folders.
    differing: Mapping[Path, Problem] = field(default_factory=dict)  # from a checksum list that lies beside them
