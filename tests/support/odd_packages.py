"""Sample packages with odd and clashing ids, and with our own vocabulary in any place."""

import copy
import hashlib
import random
from dataclasses import replace
from functools import cache

from lxml import etree

from mirror.formats import xml
from mirror.formats.packages.didl_writer import write_didl
from mirror.formats.packages.mets_writer import write_mets
from mirror.formats.packages.registry import read_package

from .fuzzing import LINEAGE
from .keys import b64
from .sample_packages import DIDL, descriptor
from .sample_rights import (
    ALLOWED,
    CLOSED,
    DIDL_FORMS,
    DIDL_PLACES,
    METS_FORMS,
    METS_PLACES,
    Pair,
    didl_with_rights,
    mets_with_rights,
)
from .sample_sips import sip

OURS = "urn:oai-mirror:format:1"
SITE = "http://press.invalid/"  # It is never asked: `collected` knows the bytes.
COVERED, OTHER = b"calm seas", b"north"
_BYTES = {hashlib.sha256(data).hexdigest(): data for data in (COVERED, OTHER, CLOSED.encode(), ALLOWED.encode())}

_IDS = (
    "",
    " ",
    "f",
    "g",
    "b",
    "r",
    "d",
    "R",
    "f ",
    "f g",
    "ds1",
    "ds2",
    "ds3",
    "f-1",
    "_x0066_",
    "1",
    "2",
    "å&<",
    "a\nb",
)
_ID_ATTRIBUTES = (
    "ID",
    "id",
    "FILEID",
    "ADMID",
    "DMDID",
    "target",
    "records",
    "as",
    "file",
    "facts",
    "key",
    "from",
    "to",
)
_VALUES = {
    "role": ("descriptive", "technical", "rights", "header", "structure", "provenance"),
    "kind": ("item", "container", "group", "map", "division", "fptr", "area", "mptr"),
    "holding": ("managed", "referenced", "withheld", "link", "member", "stream"),
    "verified": ("none", "signature", "referenced", "link"),
    "withheld": ("true",),
    "deleted": ("true",),
    "encoding": ("base64", "gzip"),
    "attributes": ("", "a=", "=", "MDTYPE=PREMIS:RIGHTS", "LABEL=%00%ff"),
    "type": ("METADATA", "Representation", "File", "Bitstream", "Intellectual entity", "deleted"),
    "name": ("ID", "ADMID", "rights.xml", f"{{{OURS}}}withheld"),
} | dict.fromkeys(("id", "file", "key", "as", "facts", "records", "target"), _IDS)
_ELEMENTS = {
    "package": ("records", "deleted"),
    "item": ("kind", "id", "type", "records"),
    "datastream": ("id", "holding", "verified", "name", "records"),
    "part": ("id", "holding"),
    "same": ("as",),
    "text": ("encoding",),
    "fragments": (),
    "pointer": ("kind", "target"),
    "attribute": ("name",),
    "identifier": (),
    "url": (),
    "receipt": (),
}
_HOLDERS = (
    "{}",
    "{}",
    f'<Descriptor xmlns="{DIDL}"><Statement>{{}}</Statement></Descriptor>',
    f'<DIDLInfo xmlns="{DIDL}">{{}}</DIDLInfo>',
    '<techMD xmlns="http://www.loc.gov/METS/" ID="t"><mdWrap><xmlData>{}</xmlData></mdWrap></techMD>',
)
_SIGNATURE = '<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"/>'
_CONTENTS = ("", "", "", "true", "f", "<a/>", "<a/><b/>", _SIGNATURE, CLOSED, b64(CLOSED.encode()))


def put(data):
    name = "rights.xml" if data.startswith(b"<rights") else "file"
    return f"{SITE}{hashlib.sha256(data).hexdigest()}/{name}"


def locate(stream):
    return f"{SITE}{stream.sha256}/file"


def read_file(stream):
    return _BYTES.get(stream.sha256, b"")


def collected(parsed):
    """Return the package as if its files had been fetched, or None if one cannot be."""
    if any(stream.id not in parsed.locations for stream in parsed.package.managed()):
        return None

    def with_digest(stream):
        if stream.holding != "managed":
            return stream
        place = parsed.locations[stream.id][0]
        return replace(stream, sha256=(place.url or put(place.data)).split("/")[-2])

    return parsed.package.with_datastreams(with_digest)


@cache
def samples(rights):
    """The rights cover the file with the bytes COVERED. Each sample is there as a mirror exposes it, too."""
    urls = Pair(put(COVERED), put(OTHER))
    resources = Pair(
        f'<Resource mimeType="text/plain">{COVERED.decode()}</Resource>', f'<Resource ref="{urls.other}"/>'
    )
    annotation = f'<Annotation target="#f">{descriptor(rights)}</Annotation>'
    foreign = [
        sip(urls.covered, rights=rights),
        didl_with_rights("Log", resources, annotation, "whole"),
        *(
            mets_with_rights("e", "Log", urls, form(rights, put), at)
            for form in METS_FORMS.values()
            for at in METS_PLACES
        ),
        *(
            didl_with_rights("Log", resources, form(rights, put), at)
            for form in DIDL_FORMS.values()
            for at in DIDL_PLACES * 2
        ),
    ]
    packages = [collected(read_package(xml.parse(text.encode()))) for text in foreign]
    return foreign + [write(each, LINEAGE, locate) for each in packages[::2] for write in (write_didl, write_mets)]


def odd_package(seed, rights, *, only_additions=False):
    """Additions leave the ids and links as they are, and so what the rights are about."""
    dice = random.Random(seed)
    root = xml.parse(dice.choice(samples(rights)).encode())
    for _ in range(dice.randint(1, 4)):
        dice.choice(_ADDITIONS if only_additions else _CHANGES)(dice, root)
    return etree.tostring(root)


def _place(dice, root):
    """Choose the name first, so that a rare kind of place is tried as often as any. PREMIS itself stays whole."""
    nodes = [node for node in root.iter("*") if "premis" not in xml.namespace(node)]
    name = dice.choice(sorted({node.tag for node in nodes}))
    return dice.choice([node for node in nodes if node.tag == name])


def _uses_of_ids(root):
    return [(node, key) for node in root.iter("*") for key in node.attrib if key.rpartition("}")[2] in _ID_ATTRIBUTES]


def _rename(dice, root):
    """Change an id wherever it is used, perhaps to one that is taken."""
    uses = _uses_of_ids(root)
    names = sorted({name.lstrip("#") for node, key in uses for name in node.get(key).split()})
    old, new = dice.choice(names or ["f"]), dice.choice([*names, *_IDS])
    for node, key in uses:
        node.set(key, " ".join(new if name.lstrip("#") == old else name for name in node.get(key).split()))


def _set_an_id(dice, root):
    names = [node.get(key) for node, key in _uses_of_ids(root)]
    _place(dice, root).set(dice.choice(("ID", "id", "ID", "id", "ADMID", "FILEID")), dice.choice([*names, *_IDS]))


def _change_our_facts(dice, root):
    if nodes := list(root.iter(f"{{{OURS}}}*")):
        node = dice.choice(nodes)
        name = dice.choice(_ELEMENTS[xml.local(node)] or ("id",))
        node.set(name, dice.choice(_VALUES[name]))


def _add_our_attribute(dice, root):
    node = _place(dice, root)
    name = dice.choice(("role", "role", "file", "key", "id", "attributes", "facts", "verified", "withheld"))
    node.set(f"{{{OURS}}}{name}", node.get(f"{{{OURS}}}{name}", dice.choice(_VALUES[name])))


def _our_element(dice, content):
    name = dice.choice(sorted(_ELEMENTS))
    values = {key: dice.choice(_VALUES[key]) for key in _ELEMENTS[name] if dice.random() < 0.7}
    lineage = {"asset": "a", "version": 1} if name == "package" else {}
    return xml.tag(f"m:{name}", {"xmlns:m": OURS} | values | lineage, content)


def _add_our_element(dice, root):
    content = _our_element(dice, dice.choice(_CONTENTS)) if dice.random() < 0.3 else dice.choice(_CONTENTS)
    node = _place(dice, root)
    if any(each.tag.endswith("binData") or each.get("encoding") for each in (node, *node.iterancestors())):
        content = ""  # More text would only spoil the base64.
    added = etree.fromstring(dice.choice(_HOLDERS).format(_our_element(dice, content)))
    node.insert(dice.randint(0, len(node)), added)


def _wrap_in_our_element(dice, root):
    node = _place(dice, root)
    wrapper = etree.fromstring(_our_element(dice, ""))
    wrapper.extend(node)
    node.append(wrapper)


def _repeat(dice, root):
    if (node := _place(dice, root)) is not root:
        (node.getparent() if dice.random() < 0.6 else _place(dice, root)).append(copy.deepcopy(node))


_ADDITIONS = (_add_our_attribute, _add_our_element, _wrap_in_our_element)
_CHANGES = (*_ADDITIONS, _rename, _rename, _set_an_id, _change_our_facts, _repeat)
