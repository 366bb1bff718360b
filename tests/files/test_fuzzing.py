"""The readers that we wrote ourselves, on damaged copies of our samples.

Each copy gives a result or an `InputError`. `python -m files.test_fuzzing 20000`, in `tests/`,
tries that many of each, and prints the slowest.
"""

import random
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from checks import CASES

import coupling
from coupling.errors import Faults
from coupling.files.matpower import read_matpower
from coupling.files.matpower_case import read_case
from coupling.files.profiles import read_profile_table
from coupling.files.reading import Reading
from coupling.grid.read import read_net

NUMBERS = [
    "0",
    "-1",
    "1e308",
    "-1e308",
    "1e-320",
    "NaN",
    "Inf",
    "-Inf",
    "0.5",
    "99999999999999999999",
    "1e9",
    "2",
    "3",
    "24",
    "25",
    "60",
]
CODE = [
    *"[](){};,:'\"%=.*^-+~\n\\",
    "...",
    "end",
    "if ",
    "else",
    "1:1e9",
    "zeros(9e3)",
    "(:)",
    "%{",
]
TIMES = [*',;:./- TZ+"\n', "0001-01-01", "9999-12-31", "24:00", " PM", "+99:00", " CEST", " - "]
TIMES += ["Total", "MW", "\u0663", "\u00b2", "1677-09-21", "2262-04-12", " Mar ", "issued", "end"]
OPTIONS = [
    {},
    {"timezone": "Europe/Berlin"},
    {"timezone": "America/Chicago", "hour_ending": True},
    {"allow_gaps": True, "dayfirst": True},
    {"allow_gaps": True, "timezone": "Australia/Lord_Howe", "dayfirst": False},
]


def damaged(suffix, pieces, seed):
    """One of our samples, and its text with one to three of its tokens or lines changed."""
    chance = random.Random(seed)
    text = (sample := chance.choice(sorted(CASES.glob(f"*{suffix}")))).read_text("utf-8")
    for _ in range(chance.randint(1, 3)):
        by_line = chance.random() < 0.2
        parts = text.splitlines(True) if by_line else re.findall(r"\d+|[^\W\d]+|\s+|.", text)
        here, other = chance.randrange(len(parts)), chance.choice(parts)
        changes = [
            "",
            other,
            2 * parts[here],
            chance.choice(pieces),
            parts[here] + chance.choice(pieces),
        ]
        if parts[here].isdigit():
            changes += chance.choices(NUMBERS, k=5)
        if not by_line and chance.random() < 0.02:
            changes = [chance.choice(pieces) * 3000]
        parts[here] = chance.choice(changes)
        text = "".join(parts) or " "
    return sample, text


def read_a_case(folder, seed, as_a_net=True):
    """`load_network` turns any exception into an `InputError`, so this goes round it."""
    (path := folder / "case.m").write_text(damaged(".m", CODE, seed)[1], "utf-8")
    read_case(path, None)
    if as_a_net:
        read_net(read_matpower(path, None), None, faults := Faults())
        faults.raise_if_any()


def read_a_table(folder, seed):
    sample, text = damaged(".csv", TIMES, seed)
    (path := folder / "table.csv").write_text(text, "utf-8")
    options = Reading(**OPTIONS[seed % len(OPTIONS)])
    earlier = [read_profile_table(sample, options, Faults())] if seed % 3 == 0 else []
    table = read_profile_table(path, options, Faults(), bool(earlier), earlier)
    hours, starts = table.times.duration_h, table.times.values
    assert ((hours > 0) & np.isfinite(hours)).all() and (starts[1:] > starts[:-1]).all()
    assert earlier or np.isfinite(table.values).all()


def is_read(read, *arguments):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", coupling.CouplingWarning)
            read(*arguments)
    except coupling.InputError:
        return False
    return True


@pytest.mark.slow
def test_damaged_cases(tmp_path):
    assert 50 < sum(is_read(read_a_case, tmp_path, k, k < 40) for k in range(500)) < 450


@pytest.mark.slow
def test_damaged_tables(tmp_path):
    assert 50 < sum(is_read(read_a_table, tmp_path, seed) for seed in range(500)) < 450


@pytest.mark.parametrize(
    "code",
    [
        "x = zeros(7000);" + "x = x + 1;" * 50,
        "x = 1;" + "x = [x x];" * 40,
        "%{\n" * 50_000,
        "x = " + "(" * 50_000,
    ],
    ids=range(4),
)
def test_a_small_file_can_not_ask_for_vast_work(tmp_path, code):
    (tmp_path / "case.m").write_text(code + "mpc.bus = x;")
    with pytest.raises(coupling.InputError):
        coupling.load_network(tmp_path / "case.m")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for reader in (read_a_table, read_a_case):
            seconds = {}
            for seed in range(int(sys.argv[1])):
                start = time.perf_counter()
                try:
                    is_read(reader, Path(scratch), seed)
                except Exception as error:
                    print(reader.__name__, seed, repr(error)[:100], flush=True)
                seconds[seed] = time.perf_counter() - start
            slowest = max(seconds, key=seconds.get)
            print(f"{reader.__name__}: seed {slowest} is the slowest, at {seconds[slowest]:.2f} s")
