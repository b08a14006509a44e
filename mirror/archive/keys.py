"""Our signing key: the operator's own, or one made on first use."""

import secrets
from datetime import UTC, datetime

from mirror.archive.durable import replace_file, storage_errors
from mirror.archive.layout import Layout
from mirror.archive.locks import locked
from mirror.config.loading import read_named_file
from mirror.config.settings import Settings
from mirror.model.errors import UsageError
from mirror.signatures.signer import Signer, make_key_pair


def load_signer(settings: Settings) -> Signer:
    archive, where = settings.archive, f"{settings.file}: [archive]"
    key_file, certificate_file = archive.signing_key, archive.signing_cert
    if not (key_file and certificate_file):
        layout = Layout(archive.state_dir)
        # One file holds both, so that no crash can leave a key without its certificate.
        key_file = certificate_file = layout.keys / "signing.pem"
        with storage_errors("make the signing key"), locked(layout.lock("keys")):
            if not key_file.exists():
                replace_file(key_file, b"".join(make_key_pair(archive.name, datetime.now(UTC))), 0o600)
    key = read_named_file(key_file, f"{where} signing_key")
    try:
        return Signer(key, read_named_file(certificate_file, f"{where} signing_cert"))
    except ValueError as error:
        raise UsageError(f"{where} signing_key and signing_cert ({key_file}): {error}") from None


def load_secret(layout: Layout) -> bytes:
    """For signed URLs, and for hashing the addresses of visitors."""
    path = layout.keys / "secret"
    with storage_errors("read the secret"), locked(layout.lock("keys")):
        if not path.exists():
            replace_file(path, secrets.token_hex(32).encode(), 0o600)
        return path.read_bytes()
