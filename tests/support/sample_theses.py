"""One thesis that a producer opens and closes, and what a stranger gets of it."""

import hashlib

from support.keys import b64
from support.producer import Answer
from support.sample_imports import PDF
from support.sample_packages import descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED

THESIS = PDF + b"thesis"
ABSTRACT = PDF + b"abstract"
DOI = descriptor('<Identifier xmlns="urn:mpeg:mpeg21:2002:01-DII-NS">info:doi/10.1/x</Identifier>')
OPEN_THESIS = ("thesis.pdf", THESIS, False)
CLOSED_THESIS = ("thesis.pdf", THESIS, True)
REFUSED_THESIS = ("thesis.pdf", None, True)
OPEN_ABSTRACT = ("abstract.pdf", ABSTRACT, False)


def offer(producer, *files, title="Thesis", more=""):
    """Offer the record `a` a day later. A file is a name, its bytes (None if refused), and whether it is closed."""
    components = ""
    for name, content, is_closed in files:
        producer.files[f"/{name}"] = Answer(content) if content else Answer(status=403)
        producer.files["/" + name.partition("?")[0]] = producer.files[f"/{name}"]
        resource = f'<Resource mimeType="application/pdf" ref="{producer.origin}/{name}"/>'
        components += f"<Component>{descriptor(CLOSED) if is_closed else ''}{resource}</Component>"
    producer.wait(days=1)
    producer.offer("a", didl_around(descriptor(dublin_core(title)) + more + components))


def by_value(rights=""):
    """Return a package that carries the thesis, and has a DOI."""
    resource = f'<Resource mimeType="application/pdf" encoding="base64">{b64(THESIS)}</Resource>'
    return didl_around(f"{DOI}{descriptor(dublin_core('Thesis'))}<Component>{rights}{resource}</Component>")


def bring(mirror, *paths, expect=0):
    mirror.run("import", *paths, "--access", "public", expect=expect)


def status(mirror, content=THESIS):
    with mirror.serving():
        return mirror.get(f"/datastreams/{hashlib.sha256(content).hexdigest()}").status_code


def pass_on(mirror, partner, *arguments, expect=0):
    with mirror.serving():
        partner.run("harvest", *arguments, expect=expect)


def is_offered(mirror, text):
    with mirror.serving():
        return text in mirror.get("/oai", verb="ListRecords", metadataPrefix="didl").text
