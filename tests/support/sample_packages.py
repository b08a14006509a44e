"""Publications, and the DIDL and METS that a producer wraps them in."""

import gzip
import hashlib
import random
from dataclasses import dataclass, field
from xml.sax.saxutils import escape, quoteattr

from .keys import BASE64, EXCLUSIVE, GZIP, b64, step, xpath2

DIDL = "urn:mpeg:mpeg21:2002:02-DIDL-NS"
OWN_RESOURCE = "here()/ancestor::d:Component[1]/d:Resource"


@dataclass
class Part:
    name: str
    data: bytes
    type: str = "application/pdf"
    by: str = "url"  # or "base64" or "xml"
    zipped: bool = False
    url: str | None = None  # in place of the producer's own
    group: str = "ORIGINAL"

    @property
    def sha256(self):
        return hashlib.sha256(self.data).hexdigest()

    @property
    def sent(self):
        return gzip.compress(self.data, mtime=0) if self.zipped else self.data


@dataclass
class Work:
    name: str
    parts: list[Part] = field(default_factory=list)
    title: str = "Tide tables"
    sets: tuple[str, ...] = ("sea:tides",)
    doi: str = ""

    def __post_init__(self):
        self.doi = self.doi or f"info:doi/10.5555/{self.name}"

    @property
    def id(self):
        return f"oai:harbour.example:{self.name}"


def work(number, edition=1, size=600):
    noise = random.Random(f"{number}.{edition}").randbytes
    parts = [Part("text.pdf", b"%PDF-" + noise(size)), Part("chart.png", b"\x89PNG" + noise(size), "image/png")]
    return Work(f"w{number}", parts, f"Tides of Århus & <Bergen>, no. {number}")


def works(count, **options):
    return [work(number, **options) for number in range(count)]


def digests(*published):
    """What the ARC files should hold: each file once."""
    return sorted({part.sha256 for each in published for part in each.parts})


def descriptor(xml):
    return f'\n<Descriptor><Statement mimeType="text/xml">{xml}</Statement></Descriptor>'


def dublin_core(title):
    return (
        '<o:dc xmlns:o="http://www.openarchives.org/OAI/2.0/oai_dc/">'
        f'<title xmlns="http://purl.org/dc/elements/1.1/">{escape(title)}</title></o:dc>'
    )


def didl_around(content, info=""):
    return f'<DIDL xmlns="{DIDL}">{info}<Item>{content}\n</Item></DIDL>'


def didl(published, url_of, signer=None, info=""):
    content = descriptor(f'<Identifier xmlns="urn:mpeg:mpeg21:2002:01-DII-NS">{escape(published.doi)}</Identifier>')
    content += descriptor(dublin_core(published.title))
    return didl_around(content + "".join(_component(part, url_of(part), signer) for part in published.parts), info)


def _component(part, url, signer):
    start = f'<Resource mimeType="{part.type}"' + (' contentEncoding="gzip"' if part.zipped else "")
    resource, uri, steps = {
        "url": lambda: (f"{start} ref={quoteattr(url)}/>", url, []),
        "base64": lambda: (
            f'{start} encoding="base64">{b64(part.sent)}</Resource>',
            "",
            [xpath2(intersect=OWN_RESOURCE), step(BASE64)],
        ),
        "xml": lambda: (
            f"{start}>\n{part.data.decode()}\n</Resource>",
            "",
            [xpath2(intersect=OWN_RESOURCE + "/*"), step(EXCLUSIVE)],
        ),
    }[part.by]()
    signature = descriptor(signer.sign(part.data, uri, *steps, *[step(GZIP)] * part.zipped)) if signer else ""
    return f"\n<Component>{signature}{resource}</Component>"


def mets_around(sections="", files="", maps="<structMap><div/></structMap>", objid="thing"):
    start = (
        f'<mets xmlns="http://www.loc.gov/METS/" xmlns:xlink="http://www.w3.org/1999/xlink" OBJID={quoteattr(objid)}>'
    )
    return f"{start}{sections}{files and f'<fileSec>{files}</fileSec>'}{maps}</mets>"


def section(name, section_id, xml):
    return f'<{name} ID="{section_id}"><mdWrap MDTYPE="OTHER"><xmlData>{xml}</xmlData></mdWrap></{name}>'


def mets(published, url_of, checksum="SHA-256"):
    groups = {}
    for number, part in enumerate(published.parts):
        fixity = checksum and hashlib.new(checksum.lower().replace("-", ""), part.data).hexdigest()
        declared = f' SIZE="{len(part.data)}" CHECKSUMTYPE="{checksum}" CHECKSUM="{fixity}"' if checksum else ""
        place = f'<FLocat LOCTYPE="URL" xlink:href={quoteattr(url_of(part))}/>'
        place = place if part.by == "url" else f"<FContent><binData>{b64(part.data)}</binData></FContent>"
        groups.setdefault(part.group, []).append(
            f'<file ID="f{number}" MIMETYPE="{part.type}"{declared}>{place}</file>'
        )
    files = "".join(f'<fileGrp USE="{use}">{"".join(members)}</fileGrp>' for use, members in groups.items())
    pointers = "".join(f'<fptr FILEID="f{number}"/>' for number in range(len(published.parts)))
    maps = f'<structMap><div DMDID="d">{pointers}</div></structMap>'
    return mets_around(section("dmdSec", "d", dublin_core(published.title)), files, maps, published.doi)


def carried(name, data):
    """Return a DIDL Component with a text file in it."""
    return (
        f'<Component id="{name}"><Resource mimeType="text/plain" encoding="base64">{b64(data)}</Resource></Component>'
    )
