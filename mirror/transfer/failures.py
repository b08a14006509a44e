"""The open failures, by cause, with what an operator can do about each."""

import uuid
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import Any

from mirror.archive.indexing import DISMISSAL
from mirror.archive.ledger import Failure
from mirror.archive.store import Archive
from mirror.archive.writer import Committer
from mirror.model import times
from mirror.model.errors import Code, NotFound, UsageError
from mirror.model.history import Event
from mirror.transfer.retry import next_attempt

_RETRY = "run `mirror retry`"
_IN_TRANSIT = f"It may have been damaged on the way, or have changed since it was listed: {_RETRY}."
_ADVICE = {
    Code.UNSIGNED: "Ask the producer to sign the package and every datastream, or set require_signatures = false "
    f"and {_RETRY}.",
    Code.UNTRUSTED_SIGNER: "Ask the producer, by another channel, whether this certificate is theirs. If it is, add it "
    f"to trust and {_RETRY}.",
    Code.SIGNATURE_INVALID: _IN_TRANSIT,
    Code.WEAK_ALGORITHM: f"Ask the producer to sign with SHA-256, or set allow_sha1 = true and {_RETRY}.",
    Code.PACKAGE_ALTERED: _IN_TRANSIT,
    Code.DIGEST_MISMATCH: _IN_TRANSIT,
    Code.SIZE_MISMATCH: _IN_TRANSIT,
    Code.FETCH_FAILED: f"The producer may be busy or down: {_RETRY}. If that keeps failing, send the producer the URL, "
    "or set rewrite if its files have moved.",
    Code.FORBIDDEN_LOCATION: "If the host is the producer's, add it to allow_hosts. For a file: path, set rewrite or "
    f'base_url, or referenced = "unfetchable" to keep only the reference. Then {_RETRY}.',
    Code.UNRESOLVABLE_LOCATION: 'Set base_url or rewrite, or referenced = "unfetchable" to keep only the reference. '
    f"Then {_RETRY}.",
    Code.UNEXPECTED_CONTENT: "The server probably wants a login. Open the URL to see, set username and password_file "
    f"or ask the producer for access, and {_RETRY}.",
    Code.MALFORMED: "Check metadata_prefix. If it is right, send the producer the detail; the record is on the harvest "
    "tape as it came.",
    Code.TOO_LARGE: f"If the detail names a setting and the size is plausible, raise it and {_RETRY}. "
    "Otherwise tell the producer.",
    Code.IDENTIFIER_CONFLICT: "Two sources use one identifier. If they mean different assets, set identifier_prefix; "
    f"if this source has taken over from the other, set speaks_for. Then {_RETRY}.",
}
_DAMAGED_COPY = "The same wrong bytes came twice, so the producer's copy is damaged. Tell the producer."
_BAD_SIGNING = (
    "It failed in the same way twice, so the producer signs it wrongly or alters it afterwards. Tell the producer."
)
_ADVICE_WHEN_REPEATED = {
    Code.DIGEST_MISMATCH: _DAMAGED_COPY,
    Code.SIZE_MISMATCH: _DAMAGED_COPY,
    Code.PACKAGE_ALTERED: _BAD_SIGNING,
    Code.SIGNATURE_INVALID: _BAD_SIGNING,
}


@dataclass(slots=True)
class Cause:
    error: Code
    advice: str
    failures: list[Failure] = field(default_factory=list)


def advice_for(failure: Failure) -> str:
    code = failure.problems[0].code
    return (failure.repeated and _ADVICE_WHEN_REPEATED.get(code)) or _ADVICE[code]


def by_cause(failures: Iterable[Failure]) -> list[Cause]:
    """The commonest first."""
    causes: dict[tuple[Code, str], Cause] = {}
    for failure in failures:
        key = failure.problems[0].code, advice_for(failure)
        causes.setdefault(key, Cause(*key)).failures.append(failure)
    return sorted(causes.values(), key=lambda cause: -len(cause.failures))


def describe_failure(archive: Archive, failure: Failure) -> dict[str, Any]:
    source = archive.settings.sources.get(failure.source)
    return {
        "source": failure.source,
        "identifier": failure.identifier,
        "error": failure.problems[0].code,
        "advice": advice_for(failure),
        "attempts": failure.attempts,
        "first_failed": failure.first_at,
        "last_failed": failure.last_at,
        "next_attempt": next_attempt(failure, source.retry_wait) if source and source.schedule else None,
        "dismissed": failure.dismissed or None,
        "problems": [asdict(problem) for problem in failure.problems],
    }


async def dismiss(
    archive: Archive, committer: Committer, source: str, identifiers: list[str], reason: str, by: str
) -> None:
    """The failures stay closed until the producer sends another record under their identifiers."""
    if not reason.strip():
        raise UsageError("a dismissal needs a reason")
    failures = archive.ledger.known(source, identifiers).failures
    if unknown := [name for name in identifiers if name not in failures or failures[name].dismissed]:
        raise NotFound(f"{source} has no open failure for {', '.join(unknown)}; nothing was dismissed")
    details = {"source": source, "reason": reason.strip(), "by": by}
    await committer.commit(
        *(
            Event(uuid.uuid4().urn, DISMISSAL, times.now(), name, (*details.items(), ("record", failure.sha256)))
            for name, failure in failures.items()
        )
    )
