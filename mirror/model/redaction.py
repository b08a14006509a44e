"""The one redaction. It takes passwords and the signatures of signed URLs out of any text, XML included."""

import hashlib
import re
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar
from urllib.parse import unquote

MASK = "REDACTED"

# A user name with no password is a secret only over HTTP, where it may be a token. JSON may escape the slashes.
_LOGIN = re.compile(r'(:\\?/\\?/)(?:(?:(?<=(?i:http)://)|(?<=(?i:https)://))|(?=[^\s/?#<>"@]*:))[^\s/?#<>"]*@')
_ENCODED_LOGIN = re.compile(r'(?i)(%3A%2F%2F)(?:(?!%2F|%3F|%23)[^\s/?#<>"&])*%40')
_AUTHORIZATION = re.compile(r"(Authorization\W{1,6}(?:Basic|Bearer) +)[\w+/=.~-]+", re.IGNORECASE)
# A space or a quote in one value ends a match, as in a file's name, so a query may go on at any later parameter.
_LATER_PARAMETER = r"(?:&(?:amp;)*+(?:#38;|#x26;)?|\\u0026)(?=[\w.-]{1,100}+=)"
_UNBROKEN = r'(?:&#|[^\s<>"#])++'
_QUERY = re.compile(rf"(?:\?|;(?=(?i:jsessionid)=)|{_LATER_PARAMETER}){_UNBROKEN}")
_WHOLE_QUERY = re.compile(rf'{_QUERY.pattern}(?:[ "][^<>\n?&\\]{{0,255}}+{_LATER_PARAMETER}{_UNBROKEN})*+')
_ENCODED_QUERY = re.compile(rf"(?:\?|%(?:25)*3[Ff]){_UNBROKEN}")
_ENCODED_EQUALS = re.compile(r"%(?:25)*3[Dd]")
_ANY_EQUALS = re.compile(r"(=|%(?:25)*3[Dd])")
_ANY_SEPARATOR = re.compile(r"([?&;]|\\u0026|%(?:25)*(?:26|3[BbFf]))")
_PARAMETER = re.compile(r"(?:(?<=[?&;])|(?<=\\u0026))([^=&;?\\]{1,100}+)=((?:[^&;\\]|\\(?!u0026))*+)")
_CLOSING_PUNCTUATION = ")]'.,:"
_CLOSING_MARKUP = ("-->", "?>", "'/>")

# Amazon S3, CloudFront, Google, Azure, Akamai and our own URLs are among those that these names cover.
_SECRET_NAME = re.compile(
    r"(?i)signature|(?:^|[_.-])sig$|token|secret|passw|^pwd?$|^pass$|credential|hmac|jwt|api.?key|access.?key"
    r"|^policy$|^hdn[te][as]$|^jsessionid$|^authorization$"
)
# These names have harmless uses too, so only a long value counts.
_DOUBTFUL_NAME = re.compile(r"(?i)(?:^|[_.-])(?:key|auth|sign|mac|st|sid|nonce)$|authkey|session|ticket")
_EXPIRY_NAME = re.compile(r"(?i)expir|^(?:exp|e|se|ttl|deadline)$|valid.?(?:to|until)")
_LONG_VALUE = re.compile(r"(?=.*\d)[\w%+/=~-]{16,}|[A-Za-z_-]{20,}")

_T = TypeVar("_T")


def redact(text: str) -> str:
    """Return the text without the secrets in its URLs. A text that has none comes back as the same object."""
    redacted = without_passwords(text)
    if "=" in redacted:
        redacted = _WHOLE_QUERY.sub(_masked_query, redacted)
    if "%" in redacted and _ENCODED_EQUALS.search(redacted):
        redacted = _ENCODED_QUERY.sub(_masked_encoded_query, redacted)
    return text if redacted == text else redacted


def without_passwords(text: str) -> str:
    """Return the text without the logins in its URLs, which then still lead to the same place."""
    if "%40" in text:
        text = _ENCODED_LOGIN.sub(r"\1", text)
    return _LOGIN.sub(r"\1", text) if "@" in text else text


def redact_message(text: str) -> str:
    """Redact a message, which may also quote the headers of a request."""
    return _AUTHORIZATION.sub(rf"\1{MASK}", redact(text))


def public_address(url: str) -> str:
    """Return a source's URL without our key to it. Four characters of a digest still tell two such sources apart."""
    redacted = redact(url)
    return url if redacted is url else redacted.replace(MASK, f"{MASK}-{hashlib.sha256(url.encode()).hexdigest()[:4]}")


def redact_fields(value: object, *names: str) -> None:
    """Redact these fields of a frozen dataclass, from its `__post_init__`."""
    for name in names:
        object.__setattr__(value, name, redact(getattr(value, name)))


def with_texts_changed(value: _T, change: Callable[[Any], Any], whole: type) -> _T:
    """Pass each text in nested dataclasses and tuples through `change`, and each value of the type `whole` as one.

    Whatever does not change stays the same object, so `is` tells whether anything did.
    """
    done: dict[int, Any] = {}  # Thousands of files may share one metadata record.

    def visit(part: Any) -> Any:
        if type(part) is str:
            return change(part)
        if isinstance(part, whole):
            if id(part) not in done:
                done[id(part)] = change(part)
            return done[id(part)]
        if isinstance(part, tuple):
            members = tuple([visit(member) for member in part])
            return part if all(new is old for new, old in zip(members, part, strict=True)) else members
        if is_dataclass(part) and not isinstance(part, type):
            before = {field.name: getattr(part, field.name) for field in fields(part)}
            changed = {name: new for name, old in before.items() if old and (new := visit(old)) is not old}
            return replace(part, **changed) if changed else part
        return part

    result: _T = visit(value)
    return result


def _masked_query(found: re.Match[str]) -> str:
    whole = _without_closing(found)
    expires = any(_EXPIRY_NAME.search(name) for name, _ in _PARAMETER.findall(whole))

    def masked(parameter: re.Match[str]) -> str:
        name, value = parameter.groups()
        return f"{name}={MASK}" if _is_secret(name, value, expires=expires) else parameter[0]

    def masked_part(part: re.Match[str]) -> str:
        query = _without_closing(part)
        return _PARAMETER.sub(masked, query) + part[0][len(query) :]

    return _QUERY.sub(masked_part, whole) + found[0][len(whole) :]


def _masked_encoded_query(found: re.Match[str]) -> str:
    """Its separators may be percent-encoded, any number of times."""
    query = _without_closing(found)
    if not _ENCODED_EQUALS.search(query):
        return found[0]
    parameters = [_ANY_EQUALS.split(piece, maxsplit=1) for piece in _ANY_SEPARATOR.split(query)]
    expires = any(_EXPIRY_NAME.search(parameter[0]) for parameter in parameters if len(parameter) > 1)

    def masked(parameter: list[str]) -> str:
        if len(parameter) > 1:
            name, equals, value = parameter
            if _is_secret(unquote(name), value, expires=expires):
                return name + equals + MASK
        return "".join(parameter)

    return "".join(map(masked, parameters)) + found[0][len(query) :]


def _without_closing(found: re.Match[str]) -> str:
    """What ends a sentence or a piece of markup is no part of the query. Masking it would break the XML."""
    with_next = found.string[found.start() : found.end() + 1]
    closing = next((markup for markup in _CLOSING_MARKUP if with_next.endswith(markup)), "")
    return found[0].removesuffix(closing[:-1]).rstrip(_CLOSING_PUNCTUATION)


def _is_secret(name: str, value: str, *, expires: bool) -> bool:
    if not value or value.startswith(MASK):
        return False
    if _SECRET_NAME.search(name):
        return True
    if (expires or _DOUBTFUL_NAME.search(name)) and _LONG_VALUE.fullmatch(value):
        return True
    # A proxy or a login page carries a whole URL in one parameter.
    inner = unquote(value)
    has_login = _LOGIN.search(inner) is not None
    return has_login or any(_SECRET_NAME.search(inner_name) for inner_name, _ in _PARAMETER.findall(inner))
