"""What can go wrong, sorted by who pays: one package, the run, or the operator's settings."""

from dataclasses import dataclass
from enum import StrEnum


class Code(StrEnum):
    """The `error` column of notOK.csv."""

    UNSIGNED = "unsigned"
    UNTRUSTED_SIGNER = "untrusted-signer"
    SIGNATURE_INVALID = "signature-invalid"
    WEAK_ALGORITHM = "weak-algorithm"
    PACKAGE_ALTERED = "package-altered"
    DIGEST_MISMATCH = "digest-mismatch"
    SIZE_MISMATCH = "size-mismatch"
    FETCH_FAILED = "fetch-failed"
    FORBIDDEN_LOCATION = "forbidden-location"
    UNRESOLVABLE_LOCATION = "unresolvable-location"
    UNEXPECTED_CONTENT = "unexpected-content"
    MALFORMED = "malformed"
    TOO_LARGE = "too-large"
    IDENTIFIER_CONFLICT = "identifier-conflict"


@dataclass(frozen=True, slots=True)
class Problem:
    """One row of notOK.csv. Without `xpath` it concerns the package as a whole."""

    code: Code
    detail: str
    xpath: str = ""
    uri: str = ""


class Rejected(Exception):
    """Bad input that costs one package and nothing else."""

    def __init__(self, code: Code, detail: str) -> None:
        super().__init__(code, detail)
        self.code, self.detail = code, detail

    def __str__(self) -> str:
        return self.detail

    def problem(self, xpath: str = "", uri: str = "") -> Problem:
        return Problem(self.code, self.detail, xpath, uri)


class MirrorError(Exception):
    """Ends a command with a message and an exit status."""

    exit_status = 3


class NotFound(MirrorError):
    exit_status = 1


class UsageError(MirrorError):
    """Bad usage or settings. The message names the key and the mend."""

    exit_status = 2


class Unreachable(MirrorError):
    """The other machine did not let the run finish. No package is to blame."""


class StorageError(MirrorError):
    """Our own disk or catalog failed. No package is to blame."""


class Damaged(StorageError):
    """What we stored does not read back as it was written."""
