"""The parts of a mirror's state folder that are no content, such as its keys and logins. None may become an asset."""

import os
import re
from pathlib import Path

from mirror.archive.credentials.vault import CERTIFICATE, LOGINS, SECRET, SIGNING_KEY
from mirror.workflows.importing.bundles import Bundle

_NO_CONTENT = r"keys|locks|logs|marks|spool|logins\.json|certificate\.pem|catalog\..*sqlite.*|moved\.txt|folder-id"
_SIGNS = (SIGNING_KEY, SECRET, LOGINS, CERTIFICATE, "catalog.sqlite", "folder-id", "marks/commits", "locks/write")


def is_passed_over(name: str) -> bool:
    """Tell whether the import of a whole state folder leaves out what has this name at its top."""
    return re.fullmatch(f"{_NO_CONTENT}|catalog\\..*|damaged|set-aside", name) is not None


def is_a_private_part(path: Path) -> bool:
    """The inbox may have moved some of the other parts to failed/ already."""
    whole = Path(os.path.normpath(path.absolute()))
    top = whole.parent if whole.parent.name == "keys" else whole
    folders = (top.parent, top.parent / "failed")
    return re.fullmatch(_NO_CONTENT, top.name) is not None and _is_enough(
        [any(os.path.lexists(folder / sign) for folder in folders) for sign in _SIGNS]
    )


def holds_a_state_folder(bundle: Bundle) -> bool:
    has_keys = any(map(bundle.ending_in, (SIGNING_KEY, SECRET)))
    return has_keys and _is_enough([bool(bundle.ending_in(sign)) for sign in _SIGNS])


def _is_enough(signs: list[bool]) -> bool:
    """Anyone's material may have one such name."""
    return sum(signs) > 1
