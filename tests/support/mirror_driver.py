"""Drives one mirror as a user would, and reads what it stored with other people's readers."""

import asyncio
import copy
import csv
import hashlib
import io
import json
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import pytest
import requests
from lxml import etree
from sickle import Sickle
from warcio import ArchiveIterator

from mirror import cli
from mirror.config.loading import load_settings
from mirror.daemon.service import running

from .servers import free_ports

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
MIRROR = [sys.executable, "-m", "mirror"]
PASSWORD = "low tide at nöon"
NAMESPACES = {
    "o": "http://www.openarchives.org/OAI/2.0/",
    "p": "http://www.openarchives.org/OAI/2.0/provenance",
    "didl": "urn:mpeg:mpeg21:2002:02-DIDL-NS",
    "mets": "http://www.loc.gov/METS/",
    "xlink": "http://www.w3.org/1999/xlink",
    "dc": "http://purl.org/dc/elements/1.1/",
    "ta": "http://library.lanl.gov/2005-08/aDORe/XMLtape/",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
    "m": "urn:oai-mirror:format:1",
    "scape": "http://scape-project.eu/model",
    "premis": "info:lc/xmlns/premis-v2",
    "srw": "http://www.loc.gov/zing/srw/",
}

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the samples and schemas in ../shared are not here")


def select(node, path):
    return node.xpath(path, namespaces=NAMESPACES)


def soon(check, seconds=30):
    deadline = time.monotonic() + seconds
    while not (found := check()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return found


def free_port():
    return free_ports(1)[0]


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def run(*arguments, expect=0, stdin=""):
    """The real command, in this process, which spares each test a second of imports."""
    out, err, given = (io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8") for text in ("", "", stdin))
    with (
        redirect_stdout(out),
        redirect_stderr(err),
        patch.multiple(sys, argv=["mirror", *map(str, arguments)], stdin=given),
    ):
        with pytest.raises(SystemExit) as ended:
            cli.main()
        sys.stdout.flush(), sys.stderr.flush()
    done = Done(ended.value.code or 0, out.buffer.getvalue().decode(), err.buffer.getvalue().decode())
    assert done.status in (expect if isinstance(expect, tuple) else (expect,)), done
    assert "MIRROR_DEBUG" not in done.err, done
    assert "could not be read: " not in done.err, done
    return done


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(inner)}" for key, inner in value.items()) + "}"
    return json.dumps(value, ensure_ascii=False, default=str)


class Mirror:
    def __init__(self, folder):
        folder.mkdir()
        self.folder, self.state, self.file = folder, folder / "state", folder / "mirror.toml"
        self.url, self.bucket = f"http://127.0.0.1:{free_port()}", None
        self.tables = {
            "archive": {"name": folder.name, "low_space": 1, "file_check_schedule": "manual"},
            "server": {"listen": self.url[7:], "page_size": 4},
        }

    def set(self, table, **values):
        self.tables[table] = self.tables.get(table, {}) | values
        return self

    def keep_in(self, postgres=None, s3=None):
        """A new database, a new place in the bucket, or both."""
        if postgres:
            self.set("archive", catalog=postgres.new_database())
        if s3:
            self.set("archive", storage=(url := s3.new_prefix()), gather_time=0.1)
            self.bucket = s3.store(url)
        return self

    def join(self, node):
        """Becomes another node of its archive, with the same settings."""
        listen, self.bucket = self.tables["server"]["listen"], node.bucket
        node.set("server", base_url=node.tables["server"].get("base_url", node.url))
        self.tables = copy.deepcopy(node.tables)
        shutil.copytree(node.folder, self.folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("state", "output"))
        return self.set("server", listen=listen)

    def write(self, name, data):
        (self.folder / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return name

    def follow(self, producer, name="press", **values):
        """A Press or another Mirror, trusted and public."""
        if isinstance(producer, Mirror):
            known = {"url": producer.url + "/oai", "trust": [self.write(f"{name}.pem", producer.run("cert").out)]}
        else:
            known = {"url": producer.url, "metadata_prefix": producer.prefix}
            known |= {"trust": [self.write(f"{name}.pem", producer.signer.pem)]} if producer.signer else {}
        quick = {"schedule": "manual", "access": "public", "retries": 1, "retry_wait": 0.001}
        self.tables[f"sources.{name}"] = quick | known | values
        return self

    def save(self):
        lines = (
            f"[{table}]\n" + "".join(f"{k} = {_toml(v)}\n" for k, v in values.items())
            for table, values in self.tables.items()
        )
        self.file.write_text("".join(lines))
        return self.file

    def run(self, *arguments, **options):
        return run(*arguments, "--config", self.save(), **options)

    def spawn(self, *arguments, program=MIRROR, env=None, **options):
        with (self.folder / "output").open("ab") as output:
            environment = os.environ | {"MIRROR_CONFIG": str(self.save())} | (env or {})
            return subprocess.Popen(
                [*program, *map(str, arguments)], stdout=output, stderr=output, env=environment, **options
            )

    def output(self):
        return (self.folder / "output").read_text()

    def login(self, role):
        """A login named after its role, with a cheap hash: the real cost would add minutes to the suite."""
        with patch.dict("mirror.archive.credentials.logins._COST", n=16, p=1):
            self.run("user", "add", role, "--role", role, "--password-stdin", stdin=PASSWORD + "\n")
        return role

    @contextmanager
    def serving(self):
        """The daemon, in a thread."""
        started, ended, settings = Future(), Future(), load_settings(self.save())

        async def serve():
            async with running(settings):
                started.set_result((asyncio.get_running_loop(), stop := asyncio.Event()))
                await stop.wait()

        def in_thread():
            try:
                ended.set_result(asyncio.run(serve()))
            except BaseException as error:  # noqa: BLE001 - the test raises it
                (ended if started.done() else started).set_exception(error)

        threading.Thread(target=in_thread, daemon=True).start()
        loop, stop = started.result(30)
        try:
            yield self
        finally:
            loop.call_soon_threadsafe(stop.set)
            ended.result(30)

    @contextmanager
    def daemon(self, **options):
        """The daemon, as a process."""
        process = self.spawn("serve", **options)

        def is_up():
            assert process.poll() is None, self.output()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", int(self.url.rpartition(":")[2]))) == 0

        try:
            soon(is_up)
            yield process
            process.terminate()
            assert process.wait(30) == 0, self.output()
        finally:
            process.kill()
            process.wait()

    def request(self, method, path, user=None, headers=None, data=None, **query):
        url = path if "://" in path else self.url + path
        assert url.startswith("http://127.")
        login = user and (user, PASSWORD.encode())
        return requests.request(
            method, url, params=query, data=data, auth=login, headers=headers, allow_redirects=False, timeout=30
        )

    def get(self, path, user=None, headers=None, **query):
        return self.request("GET", path, user, headers, **query)

    def send(self, method, path, body, user="writer", **headers):
        return self.request(method, path, user, {"Content-Type": "text/xml"} | headers, body.encode())

    def xml(self, path, user=None, **query):
        answer = self.get(path, user, **query)
        assert answer.status_code == 200, answer.text
        return etree.fromstring(answer.content, etree.XMLParser(huge_tree=True))

    def oai(self, verb, path="/oai", **query):
        return self.xml(path, verb=verb, **query)

    def record(self, identifier, prefix="didl"):
        return self.oai("GetRecord", identifier=identifier, metadataPrefix=prefix)

    def offered(self, prefix="didl", path="/oai", user=None):
        """What Sickle harvests from us: by identifier, the digests of the files, or None if it is deleted."""
        found = {}
        for record in Sickle(self.url + path, timeout=30).ListRecords(metadataPrefix=prefix):
            urls = select(record.xml, ".//didl:Resource/@ref | .//mets:FLocat/@xlink:href")
            files = sorted({hashlib.sha256(self.get(url, user).content).hexdigest() for url in urls})
            found[record.header.identifier] = None if record.deleted else files
        return found

    def containers(self, pattern="*"):
        """Of those in a bucket, fresh copies."""
        root = self.folder / "bucket" if self.bucket else self.state
        if self.bucket:
            shutil.rmtree(root, ignore_errors=True)
            for key in (found["path"] for found in self.bucket.list().collect()):
                (root / key).parent.mkdir(parents=True, exist_ok=True)
                (root / key).write_bytes(self.bucket.get(key).bytes())
        return sorted(
            path
            for folder in ("arcs", "tapes")
            for path in root.glob(f"{folder}/**/{pattern}")
            if path.is_file() and path.suffix != ".sha256"
        )

    def held(self):
        """The digest of every record in the ARC and WARC files, as warcio reads them."""
        found = []
        for path in self.containers("*arc"):
            with path.open("rb") as file:
                records = (r for r in ArchiveIterator(file) if r.rec_type in ("response", "resource"))
                found += [hashlib.sha256(record.raw_stream.read()).hexdigest() for record in records]
        return sorted(found)

    def taped(self, kind):
        tapes = (etree.parse(path, etree.XMLParser(huge_tree=True)) for path in self.containers(f"{kind}-*.xml"))
        return [record for tape in tapes for record in select(tape, "ta:tapeRecord")]

    def log(self, name, source="press"):
        path = self.state / "logs" / source / f"{name}.csv"
        if "catalog" in self.tables["archive"]:
            text = self.run("log", source, *(["--failed"] if name == "notOK" else [])).out
        else:
            text = path.read_bytes().decode() if path.exists() else ""
        return list(csv.DictReader(io.StringIO(text, newline="")))

    def deliver_to(self, target, **values):
        """A Mirror that is set up as a repository, or any server."""
        login = {"username": "writer", "password_file": self.write("password", PASSWORD)}
        url = target.url if isinstance(target, Mirror) else target.origin + "/scape"
        return self.set(
            "targets.remote", url=url, retries=0, retry_wait=0.001, **{"schedule": "manual"} | login | values
        )

    def pending(self):
        return self.run("status", "--json").json["targets"]["remote"]["pending"]

    def failed(self, source="press"):
        """The open failures: by identifier, the error."""
        return {
            found["identifier"]: found["error"] for found in self.run("failures", source, "--json").json["failures"]
        }

    def counts(self, source="press"):
        found = self.run("status", "--json").json["sources"][source]
        return found["assets"], found["deleted"], found["versions"]

    def newest(self, identifier):
        return self.run("show", identifier, "--json").json["versions"][-1]

    def verified(self, identifier):
        return [stream["verified"] for stream in self.newest(identifier)["datastreams"]]


def without_privileges(mirror, *command):
    """File modes bind root only once it gives up the right to override them."""
    dropping = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if os.geteuid() == 0 else []
    return mirror.spawn(*command, program=[*dropping, *MIRROR]).wait(60)
