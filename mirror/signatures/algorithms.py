"""The algorithm identifiers of XML Signature that we know."""

from dataclasses import dataclass

from mirror.formats.namespaces import DSIG

_MORE = "http://www.w3.org/2001/04/xmldsig-more#"
_XMLENC = "http://www.w3.org/2001/04/xmlenc#"
_PSS = "http://www.w3.org/2007/05/xmldsig-more#"
_INCLUSIVE = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_INCLUSIVE_1_1 = "http://www.w3.org/2006/12/xml-c14n11"

EXCLUSIVE = "http://www.w3.org/2001/10/xml-exc-c14n#"
FILTER_2 = "http://www.w3.org/2002/06/xmldsig-filter2"
XPATH = "http://www.w3.org/TR/1999/REC-xpath-19991116"
ENVELOPED = DSIG + "enveloped-signature"
BASE64 = DSIG + "base64"
GZIP = "http://www.iana.org/assignments/http-parameters#gzip"
SHA256 = _XMLENC + "sha256"
RSA_SHA256 = _MORE + "rsa-sha256"
ECDSA_SHA256 = _MORE + "ecdsa-sha256"

WEAK = frozenset({"md5", "sha1"})

DIGESTS = {
    _MORE + "md5": "md5",
    DSIG + "sha1": "sha1",
    _MORE + "sha224": "sha224",
    SHA256: "sha256",
    _MORE + "sha384": "sha384",
    _XMLENC + "sha384": "sha384",
    _XMLENC + "sha512": "sha512",
}

_SHA2 = ("sha224", "sha256", "sha384", "sha512")
METHODS: dict[str, tuple[str, str]] = {
    DSIG + "rsa-sha1": ("rsa", "sha1"),
    _MORE + "ecdsa-sha1": ("ecdsa", "sha1"),
    **{f"{_MORE}{scheme}-{digest}": (scheme, digest) for scheme in ("rsa", "ecdsa") for digest in _SHA2},
    **{f"{_PSS}{digest}-rsa-MGF1": ("pss", digest) for digest in _SHA2},
}


@dataclass(frozen=True, slots=True)
class Canonicalisation:
    exclusive: bool = False
    comments: bool = False
    prefixes: tuple[str, ...] = ()


# Version 1.1 differs from 1.0 only where an ancestor has xml:id or xml:base. The digest then fails, as it should.
CANONICALISATIONS = {
    EXCLUSIVE: Canonicalisation(exclusive=True),
    EXCLUSIVE + "WithComments": Canonicalisation(exclusive=True, comments=True),
    _INCLUSIVE: Canonicalisation(),
    _INCLUSIVE + "#WithComments": Canonicalisation(comments=True),
    _INCLUSIVE_1_1: Canonicalisation(),
    _INCLUSIVE_1_1 + "#WithComments": Canonicalisation(comments=True),
}
