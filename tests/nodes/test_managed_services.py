"""PostgreSQL and S3 as a provider sets them up."""

import socket
import time
from datetime import timedelta

import psycopg
import pytest
import requests

from mirror.archive.archive import Archive
from mirror.archive.storage import s3_client
from mirror.config.loading import load_settings
from mirror.web.connector import sru

from support.mirror_driver import soon
from support.producer import Answer
from support.sample_packages import work
from support.servers import Postgres


def test_the_servers_time_outs_do_not_end_our_work(mirror, postgres):
    url = mirror.keep_in(postgres).tables["archive"]["catalog"]
    mirror.run("status")
    for name in ("statement_timeout", "idle_in_transaction_session_timeout"):
        Postgres.run(url, f"ALTER DATABASE {url.rpartition('/')[2]} SET {name} = '150ms'")
    with Archive(load_settings(mirror.save())) as archive, archive.catalog.writing() as connection:
        time.sleep(0.2)
        assert connection.exec_driver_sql("SELECT 7 FROM pg_sleep(0.2)").scalar() == 7


def test_a_query_stops_on_the_server_when_its_client_goes(mirror, postgres, monkeypatch):
    def long_search(catalog, *_given):
        with catalog.reading() as connection:
            connection.exec_driver_sql("SELECT pg_sleep(40)")

    def searches():
        sleeping = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
        with psycopg.connect(mirror.tables["archive"]["catalog"]) as session:
            return session.execute(sleeping).fetchone()[0]

    with mirror.keep_in(postgres).serving():
        with monkeypatch.context() as patched:
            patched.setattr(sru, "search", long_search)
            with socket.create_connection(("127.0.0.1", int(mirror.url.rpartition(":")[2]))) as client:
                client.sendall(b"GET /sru/entities?query=a HTTP/1.1\r\nHost: x\r\n\r\n")
                soon(lambda: searches() == 1)
            soon(lambda: searches() == 0)
        assert "<srw:numberOfRecords>0<" in mirror.get("/sru/entities", query="a").text


def test_a_nul_in_an_identifier_names_nothing(mirror, postgres):
    mirror.keep_in(postgres).run("show", "a\0b", expect=1)
    with mirror.serving():
        assert mirror.get("/entity/a%00b").status_code == 404


@pytest.fixture
def gateway(new_site, s3, mirror, press, monkeypatch):
    """Stands between us and the store, so that its `fault` can answer as Amazon's would."""
    origin = s3.environment()["AWS_ENDPOINT_URL"]

    def forward(ask):
        answer = requests.request(ask.method, origin + ask.target, headers=dict(ask.headers), data=ask.body, timeout=30)
        headers = {name: value for name, value in answer.headers.items() if name != "Transfer-Encoding"}
        return Answer(answer.content, answer.status_code, headers)

    site = new_site(forward)
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", site.origin)
    monkeypatch.setattr(s3_client, "_FIRST_PAUSE", timedelta(milliseconds=5))
    mirror.keep_in(s3=s3)
    press.publish(work(0))
    return site


def refusal(status, code):
    return Answer(f"<Error><Code>{code}</Code><Message>No.</Message></Error>".encode(), status)


def test_every_write_has_a_checksum_and_outlasts_six_slow_downs(gateway, mirror):
    def writes():
        return [ask for ask in gateway.asked if ask.method == "PUT"]

    gateway.fault = lambda ask, answer: (
        refusal(503, "SlowDown") if ask.method == "PUT" and len(writes()) < 7 else answer
    )
    mirror.run("harvest")
    assert all("x-amz-checksum-sha256" in ask.headers for ask in writes())
    assert mirror.counts() == (1, 0, 1)


def test_an_object_in_glacier_is_named_and_the_rest_is_audited(gateway, mirror):
    mirror.run("harvest")
    frozen = refusal(403, "InvalidObjectState")
    gateway.fault = lambda ask, answer: frozen if ask.method == "GET" and ask.path.endswith(".arc") else answer
    done = mirror.run("audit", expect=1)
    assert ".arc cannot be read just now: InvalidObjectState" in done.err
    assert "2 containers read" in done.out
    assert mirror.run("status", "--json").json["audit"]["damage"] == 0


def test_a_checksum_file_in_glacier_stops_no_audit(gateway, mirror):
    mirror.run("harvest")
    mirror.run("audit")
    frozen = refusal(403, "InvalidObjectState")
    gateway.fault = lambda ask, answer: frozen if ask.method == "GET" and ask.path.endswith(".arc.sha256") else answer
    assert "containers read" in mirror.run("audit", expect=(0, 1)).out


def test_an_object_that_we_may_not_open_is_named_and_the_rest_is_audited(gateway, mirror):
    mirror.run("harvest")
    denied = {"HEAD": Answer(status=403), "GET": refusal(403, "AccessDenied")}
    gateway.fault = lambda ask, answer: denied[ask.method] if ask.path.endswith(".arc") else answer
    assert "2 containers read" in mirror.run("audit", expect=1).out
