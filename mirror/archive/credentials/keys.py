"""Our signing key: the operator's own, or one made on first use."""

from datetime import UTC, datetime

from mirror.archive.credentials.vault import SIGNING_KEY, Vault
from mirror.config.loading import read_named_file
from mirror.config.settings import Settings
from mirror.model.errors import UsageError
from mirror.signatures.signer import Signer, make_key_pair


def load_signer(settings: Settings, vault: Vault) -> Signer:
    archive, where = settings.archive, f"{settings.file}: [archive]"
    if archive.signing_key and archive.signing_cert:
        key = read_named_file(archive.signing_key, f"{where} signing_key")
        certificate = read_named_file(archive.signing_cert, f"{where} signing_cert")
    else:
        # They are kept as one, so that no crash can leave a key without its certificate.
        key = certificate = vault.read_or_make(
            SIGNING_KEY, lambda: b"".join(make_key_pair(archive.name, datetime.now(UTC)))
        )
    try:
        return Signer(key, certificate)
    except ValueError as error:
        place = archive.signing_key or vault.place_of(SIGNING_KEY)
        raise UsageError(f"{where} signing_key and signing_cert ({place}): {error}") from None
