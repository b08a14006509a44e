"""A real process is killed at each named step. What it acknowledged is whole, and nothing is lost or doubled."""

import sys
from collections import Counter

import pytest

from mirror.archive.durable import Step

from support.works import digests, works

WORKS = works(4)
DYING = """
import os, sys
from mirror.cli import main
sys.addaudithook(lambda event, details: event == "mirror.step" and details[0] == os.environ["STEP"] and os.kill(os.getpid(), 9))
main()
"""


@pytest.mark.parametrize("step", Step)
def test_a_kill_at_any_step_loses_and_repeats_nothing(press, mirror, step):
    press.publish(*WORKS)
    assert mirror.spawn("harvest", program=[sys.executable, "-c", DYING], env={"STEP": step}).wait(30) == -9
    mirror.run("harvest")
    assert mirror.held() == digests(*WORKS) and not mirror.containers("*.open")
    assert Counter(row["digest"][7:] for row in mirror.log("OK")) == Counter(digests(*WORKS))
    assert (len(mirror.taped("harvest")), len(mirror.taped("archive")), mirror.counts()) == (4, 4, (4, 0, 4))
