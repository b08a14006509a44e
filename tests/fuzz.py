"""Coverage-guided fuzzing: python tests/fuzz.py pages|packages|signatures SECONDS

A find is saved as crash-… in the working folder. Turn it into a test.
"""

import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["mirror"]):
    from support.fuzzing import TARGETS, mutate, seeds


def main(name, seconds):
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds(name)):
            Path(corpus, str(number)).write_bytes(seed)
        options = [
            f"-max_total_time={seconds}",
            "-max_len=20000",
            "-timeout=10",
            "-seed=1",
            "-verbosity=0",
            "-print_final_stats=1",
        ]
        atheris.Setup(
            [sys.argv[0], *options, corpus],
            TARGETS[name],
            custom_mutator=lambda data, size, seed: mutate(data, seed, atheris.Mutate)[:size],
        )
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
