"""Anyone's tapes with the record `a`, in which one thesis is open, closed or deleted."""

import shutil

from support.sample_imports import (
    CRAWLED,
    folder,
    warc_record,
)
from support.sample_packages import DIDL, descriptor, didl_around, dublin_core
from support.sample_rights import CLOSED
from support.sample_theses import DOI, THESIS

TITLE = descriptor(dublin_core("Thesis"))
RESOURCE = f'<Resource mimeType="application/pdf" ref="{CRAWLED}"/>'
OPEN = didl_around(f"{TITLE}<Component>{RESOURCE}</Component>")
EMBARGOED = didl_around(f"{TITLE}<Component>{descriptor(CLOSED)}{RESOURCE}</Component>")
NO_FILES = didl_around(TITLE)
CLOSED_WITH_NO_FILES = didl_around(TITLE + descriptor(CLOSED))
DELETED = None
WITH_A_DOI = didl_around(f"{DOI}{TITLE}<Component>{RESOURCE}</Component>")
UNREADABLE = didl_around(f'{DOI}<Component>{descriptor(CLOSED)}<Resource encoding="base64">!</Resource></Component>')


def provenance(base_url, datestamp="2001-01-01T00:00:00Z"):
    return (
        '<provenance xmlns="http://www.openarchives.org/OAI/2.0/provenance">'
        f'<originDescription harvestDate="{datestamp}" altered="false"><baseURL>{base_url}</baseURL>'
        f"<identifier>a</identifier><datestamp>{datestamp}</datestamp><metadataNamespace>{DIDL}</metadataNamespace>"
        "</originDescription></provenance>"
    )


def record(year, metadata, base_url=""):
    """All are taped on one day, so a tape keeps them in the order given."""
    datestamp = f"{year}-01-01T00:00:00Z"
    status = "" if metadata else ' status="deleted"'
    header = f"<header{status}><identifier>a</identifier><datestamp>{datestamp}</datestamp></header>"
    body = f"<metadata>{metadata}</metadata>" if metadata else ""
    admin = f"<recordAdmin>{provenance(base_url, datestamp)}</recordAdmin>" if base_url else ""
    return (
        f"<tapeRecord><tapeRecordAdmin><identifier>a</identifier><date>2020-01-01</date>{admin}</tapeRecordAdmin>"
        f'<record><record xmlns="http://www.openarchives.org/OAI/2.0/">{header}{body}</record></record></tapeRecord>'
    )


def tape(*records):
    return f'<tape xmlns="http://library.lanl.gov/2005-08/aDORe/XMLtape/">{"".join(records)}</tape>'


def bring_tape(mirror, batch, *records, has_file=True, access="public", expect=0):
    shutil.rmtree(batch, ignore_errors=True)
    text = tape(*records)
    warc = warc_record(THESIS) if has_file else warc_record(b"no", status="403 Forbidden")
    folder(batch, {"tape.xml": text, **({"crawl.warc": warc} if CRAWLED in text else {})})
    return mirror.run("import", batch, "--access", access, expect=expect)
