"""The daemon under systemd's protocol, and its units."""

import os
import re
import signal
import socket
import subprocess
import sys

import pytest

from support.mirror_driver import ROOT
from support.outside_tools import needs


@pytest.mark.parametrize("is_abstract", [False, True])
@pytest.mark.slow
def test_systemd_hears_of_readiness_the_watchdog_a_reload_and_the_stop(press, mirror, tmp_path, is_abstract):
    (tmp_path / "secret_press").write_text("from systemd\n")
    mirror.follow(press, schedule="3h", username="us", password_file="$CREDENTIALS_DIRECTORY/secret_press")
    address = f"@mirror-test-{os.getpid()}" if is_abstract else str(tmp_path / "n")
    (mirror.folder / "output").touch()
    journal = (mirror.folder / "output").stat()
    environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "150000", "CREDENTIALS_DIRECTORY": str(tmp_path)}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address.replace("@", "\0"))
        systemd.settimeout(30)

        def hear(word):
            while word not in systemd.recv(4096).decode().split("\n"):
                pass

        process = mirror.spawn("serve", env=environment | {"JOURNAL_STREAM": f"{journal.st_dev}:{journal.st_ino}"})
        try:
            hear("READY=1")
            assert mirror.get("/healthz").status_code == 200
            for _ in range(5):
                hear("WATCHDOG=1")
            process.send_signal(signal.SIGHUP)
            hear("RELOADING=1")
            hear("READY=1")
            process.terminate()
            hear("STOPPING=1")
            assert process.wait(30) == 0
        finally:
            process.kill()
    assert press.asked[0].headers["Authorization"] == "Basic dXM6ZnJvbSBzeXN0ZW1k"
    assert "\n<6>listening on" in mirror.output()


@needs("systemd-analyze")
@pytest.mark.parametrize("unit", ["mirror.service", "mirror-harvest.service"])
def test_the_units_are_valid_and_well_sandboxed(tmp_path, unit):
    for source in (ROOT / "systemd").glob("mirror*.[st]*"):
        (tmp_path / source.name).write_text(source.read_text().replace("/opt/mirror/bin/mirror", sys.executable))
    checked = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / unit, tmp_path / "mirror-harvest.timer"],
        capture_output=True,
        text=True,
    )
    assert checked.returncode == 0
    assert "mirror" not in checked.stderr
    rated = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", tmp_path / unit], capture_output=True, text=True
    )
    assert float(re.search(r"exposure level for \S+ (\d+\.\d)", rated.stdout)[1]) <= 2.5
