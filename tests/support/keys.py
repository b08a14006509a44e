"""Keys, certificates and XML signatures as a producer makes them."""

import base64
import hashlib
import ipaddress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache
from xml.sax.saxutils import quoteattr

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.asymmetric.utils import decode_dss_signature
from lxml import etree

DS = "http://www.w3.org/2000/09/xmldsig#"
EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
GZIP = "http://www.iana.org/assignments/http-parameters#gzip"
BASE64 = DS + "base64"
ENVELOPED = DS + "enveloped-signature"
_FILTER = "http://www.w3.org/2002/06/xmldsig-filter2"
_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_PREFIXES = f'xmlns:o="http://www.openarchives.org/OAI/2.0/" xmlns:d="urn:mpeg:mpeg21:2002:02-DIDL-NS" xmlns:ds="{DS}"'


def step(algorithm, inner=""):
    return f'<ds:Transform Algorithm="{algorithm}">{inner}</ds:Transform>'


def xpath2(**filters):
    written = (f'<XPath xmlns="{_FILTER}" {_PREFIXES} Filter="{kind}">{path}</XPath>' for kind, path in filters.items())
    return step(_FILTER, "".join(written))


def xpath1(test):
    return step("http://www.w3.org/TR/1999/REC-xpath-19991116", f"<ds:XPath {_PREFIXES}>{test}</ds:XPath>")


def c14n(xml):
    return etree.tostring(etree.fromstring(xml), method="c14n", exclusive=True, with_comments=False)


def b64(data):
    return base64.b64encode(data).decode()


@dataclass(frozen=True)
class Key:
    private: object
    certificate: x509.Certificate
    digest: str = "sha256"
    chain: tuple = ()

    @property
    def pem(self):
        return self.certificate.public_bytes(serialization.Encoding.PEM)

    @property
    def private_pem(self):
        pkcs8 = serialization.PrivateFormat.PKCS8
        return self.private.private_bytes(serialization.Encoding.PEM, pkcs8, serialization.NoEncryption())

    def using(self, digest):
        return replace(self, digest=digest)

    def reference(self, octets, uri, *steps):
        method = {"sha1": DS, "sha384": _MORE}.get(self.digest, "http://www.w3.org/2001/04/xmlenc#") + self.digest
        return (
            f"<ds:Reference{'' if uri is None else ' URI=' + quoteattr(uri)}>"
            + (f"<ds:Transforms>{''.join(steps)}</ds:Transforms>" if steps else "")
            + f'<ds:DigestMethod Algorithm="{method}"/>'
            + f"<ds:DigestValue>{b64(hashlib.new(self.digest, octets).digest())}</ds:DigestValue></ds:Reference>"
        )

    def sign(self, octets, uri, *steps):
        return self.sign_references(self.reference(octets, uri, *steps))

    def sign_references(self, *references):
        is_rsa, algorithm = isinstance(self.private, rsa.RSAPrivateKey), getattr(hashes, self.digest.upper())()
        method = f"{DS if is_rsa and self.digest == 'sha1' else _MORE}{'rsa' if is_rsa else 'ecdsa'}-{self.digest}"
        info = (
            f'<ds:SignedInfo xmlns:ds="{DS}"><ds:CanonicalizationMethod Algorithm="{EXCLUSIVE}"/>'
            f'<ds:SignatureMethod Algorithm="{method}"/>{"".join(references)}</ds:SignedInfo>'
        )
        if is_rsa:
            value = self.private.sign(c14n(info), padding.PKCS1v15(), algorithm)
        else:
            size = -(-self.private.curve.key_size // 8)
            numbers = decode_dss_signature(self.private.sign(c14n(info), ec.ECDSA(algorithm)))
            value = b"".join(number.to_bytes(size) for number in numbers)
        shown = (b64(each.public_bytes(serialization.Encoding.DER)) for each in (self.certificate, *self.chain))
        return (
            f'<ds:Signature xmlns:ds="{DS}">{info}<ds:SignatureValue>{b64(value)}</ds:SignatureValue><ds:KeyInfo>'
            f"<ds:X509Data>{''.join(f'<ds:X509Certificate>{each}</ds:X509Certificate>' for each in shown)}</ds:X509Data>"
            "</ds:KeyInfo></ds:Signature>"
        )


@cache
def key(name="Harbour Press", kind="p256", issuer=None, is_ca=False, until=2200):
    """The same arguments give the same key. `issuer` is the arguments of the CA's key."""
    curves = {"p256": ec.SECP256R1, "p384": ec.SECP384R1, "p521": ec.SECP521R1}
    private = rsa.generate_private_key(65537, 2048) if kind == "rsa" else ec.generate_private_key(curves[kind]())
    subject, above = x509.Name.from_rfc4514_string(f"CN={name}"), key(*issuer) if issuer else None
    builder = (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(above.certificate.subject if above else subject)
        .public_key(private.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime(2001, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(until, 1, 1, tzinfo=UTC))
        .add_extension(x509.BasicConstraints(is_ca, None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(private.public_key()), critical=False)
    )
    if is_ca:
        builder = builder.add_extension(x509.KeyUsage(*[False] * 5, True, True, False, False), critical=True)
    if above:
        builder = builder.add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(above.private.public_key()), critical=False
        )
    if name == "127.0.0.1":
        builder = builder.add_extension(
            x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(name))]), critical=False
        )
    certificate = builder.sign((above.private if above else private), hashes.SHA256())
    return Key(private, certificate, chain=(above.certificate, *above.chain) if above else ())
