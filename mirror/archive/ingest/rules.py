"""Who may change an asset, and whether what they send is newer than what we hold.

Anyone can write provenance, so it grants nothing. It can only get a copy ignored.
"""

from dataclasses import replace

from mirror.config.settings import IMPORT
from mirror.model.claims import Claim, Head, Outcome, Sender
from mirror.model.errors import Code, Problem
from mirror.model.repositories import same_repository
from mirror.model.times import is_older


def check_claim(claim: Claim, head: Head | None, our_url: str) -> Outcome | Problem | None:
    """Return None if the claim may change the asset. Otherwise return an outcome if it is harmless, or a problem."""
    held = head if head and head.number else None  # A deletion of what we never held has no number.
    if claim.builds_on is not None:
        return None if claim.builds_on == (held.sequence if held else 0) else Outcome.STALE
    if held is None:
        return _objection_to_first_version(claim, head)
    if claim.is_unattended and not is_local_import(held, our_url):
        return Problem(
            Code.IDENTIFIER_CONFLICT,
            f"the asset {claim.asset} came from {held.owner}, and the inbox may not change it; use `mirror import`",
        )
    if claim.is_imported:
        return _objection_to_import(claim, held)
    return _objection_to_record(claim, held, our_url)


def with_datestamps_of(claim: Claim, head: Head) -> Head:
    """Return the head after a record that makes no version, but confirms ours as of its own date."""
    if claim.origin and same_repository(claim.origin.url, head.origin):
        head = replace(head, origin_datestamp=claim.origin.datestamp)
    if claim.sender.source == head.source:
        number = claim.upstream_number or head.upstream_number
        head = replace(head, source_datestamp=claim.datestamp, upstream_number=number)
    return head


def _objection_to_first_version(claim: Claim, deletion: Head | None) -> Outcome | None:
    """A deletion of something that we never held gives no one the asset, but outdates its own source's records."""
    if deletion is None or claim.is_imported or claim.sender.source != deletion.source:
        return None
    return Outcome.STALE if _is_stale(claim, deletion) else None


def is_older_than_its_deletion(claim: Claim, head: Head) -> bool:
    """Tell whether an imported first version was made before a deletion that we have heard of already."""
    is_only_a_deletion = head.deleted and not head.number
    return is_only_a_deletion and _objection_to_import(claim, head) is Outcome.STALE


def _objection_to_record(claim: Claim, head: Head, our_url: str) -> Outcome | Problem | None:
    if _has_been_here(claim, our_url):
        return Outcome.ECHO
    if _may_change(claim.sender, head):
        return Outcome.STALE if _is_stale(claim, head) else None
    if _is_echo(claim, head):
        return Outcome.ECHO
    return Problem(
        Code.IDENTIFIER_CONFLICT,
        f"the asset {claim.asset} came from the source {head.owner}; "
        f'set identifier_prefix for {claim.sender.source}, or speaks_for = ["{head.owner}"]',
    )


def _has_been_here(claim: Claim, our_url: str) -> bool:
    passed_through = [hop.base_url.removesuffix("/packages") for hop in claim.provenance[1:]]
    return any(same_repository(url, our_url) for url in [*passed_through, claim.origin.url if claim.origin else ""])


def _is_echo(claim: Claim, head: Head) -> bool:
    if claim.origin is None:  # It is a deletion.
        return claim.was_echo or head.deleted
    return any(same_repository(claim.origin.url, url) for url in (head.origin, head.owner_origin))


def is_local_import(head: Head, our_url: str) -> bool:
    """Our own address may have changed since, so having no provenance counts too."""
    is_ours = same_repository(head.origin, our_url) or not (head.source_datestamp or head.upstream_number)
    return head.source == head.owner == IMPORT and is_ours


def _objection_to_import(claim: Claim, head: Head) -> Outcome | Problem | None:
    origin = claim.origin
    is_same_source = claim.sender.source == head.source
    if is_same_source and (claim.is_current or claim.comes_after == head.sequence):
        return None
    if (
        origin
        and same_repository(origin.url, head.origin)
        and (is_same_source or claim.provenance or head.source_datestamp)
    ):
        if is_older(head.origin_datestamp, origin.datestamp):
            return None
        is_behind = (
            is_older(origin.datestamp, head.origin_datestamp) or 0 < claim.upstream_number < head.upstream_number
        )
        return Outcome.STALE if is_behind or not is_same_source else None
    if is_same_source or claim.sender.source == head.owner:
        return None
    return Problem(
        Code.IDENTIFIER_CONFLICT, f"the asset {claim.asset} came from {head.owner}; give this one another --id"
    )


def _may_change(sender: Sender, head: Head) -> bool:
    return head.owner in (sender.source, *sender.speaks_for) or same_repository(sender.url, head.owner_origin)


def _is_stale(claim: Claim, head: Head) -> bool:
    def precedes(offered: str, held: str) -> bool:
        return is_older(offered, held) and not is_older(claim.horizon, held)

    origin = claim.origin
    is_same_source = claim.sender.source == head.source
    if claim.is_current or (origin and not same_repository(origin.url, head.origin)):
        return False  # the clocks of two origins say nothing of each other
    if claim.is_asked_for and same_repository(claim.sender.url, head.origin):
        return False  # the origin itself has gone back
    if not is_same_source:
        datestamp = origin.datestamp if origin else claim.datestamp
        is_copy = origin is not None and not same_repository(claim.sender.url, origin.url)
        return precedes(datestamp, head.origin_datestamp) or (
            is_copy and not is_older(head.origin_datestamp, datestamp)
        )
    if precedes(claim.datestamp, head.source_datestamp):
        return True
    if origin is None or claim.upstream_number > head.upstream_number:
        return False
    # A mirror that undoes a withdrawal offers the same version again, after what we took for a deletion.
    is_ended = head.deleted and not claim.is_asked_for
    is_behind = 0 < claim.upstream_number < head.upstream_number + is_ended
    return precedes(origin.datestamp, head.origin_datestamp) or (
        is_behind and not is_older(head.origin_datestamp, origin.datestamp)
    )
