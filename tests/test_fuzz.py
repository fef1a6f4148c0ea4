"""Seeded runs of the targets in tools/fuzz.py, and the inputs that have broken them."""

import copy
import random

import msgpack
import pytest

from tools.fuzz import SCRIPTS, SEEDS, outcome

ODD = [None, True, -1, 0, 2**47, -(2**47), 2**64 - 1, 1e300, float("nan"), float("inf"), 0.5]
ODD += ["", "3", "\0", "x" * 300, b"3", [], [[]], [2**40, 0], {}, {"a": {}}, {b"a": 1}]
WORDS = ['"~nobody-here/x"', '"~\\u0000"', '"\\u0000"', "9" * 5000, "nan", "-inf", "1e308", "-1"]
WORDS += ["true", "[]", "[[]]", "{}", "{a={}}", '""', "1979-05-27", "9" * 400, f'"{"x" * 5000}"']


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


def is_sound(words):
    """An input is taken, or else refused in words that can be shown."""
    return len(words.encode()) < 20_000


@pytest.mark.parametrize(
    "target", ["wire", "handlers", "inbox", "keys", "table", "bci2000", "bids", "electrodes"]
)
def test_the_seeds_are_valid(target, tmp_path):
    assert {outcome(target, seed, tmp_path / "in.txt") for seed in SEEDS[target]} == {""}


@pytest.mark.parametrize("target", SEEDS)
def test_damaged_bytes_are_taken_or_refused(target, tmp_path):
    rng = random.Random(0)
    for _ in range(100):
        content = bytearray(rng.choice(SEEDS[target]))
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(content))
            content[start : start + rng.randint(0, 2)] = rng.randbytes(rng.randint(0, 2))
        assert is_sound(outcome(target, bytes(content), tmp_path / "in.txt"))


@pytest.mark.parametrize("target", SCRIPTS)
def test_odd_values_in_messages_are_taken_or_refused(target, tmp_path):
    rng = random.Random(0)
    for _ in range(300):
        script = copy.deepcopy(SCRIPTS[target])
        holder, key = rng.choice([place for step in script for place in places(step[2])])
        holder[key] = rng.choice(ODD)
        assert is_sound(outcome(target, msgpack.packb(script), tmp_path))


@pytest.mark.parametrize("word", WORDS, ids=lambda word: word[:16])
def test_odd_values_in_configs_are_taken_or_refused(word, tmp_path):
    for seed in SEEDS["config"]:
        lines = seed.decode().splitlines()
        for number, line in enumerate(lines):
            if "=" in line:
                changed = [*lines[:number], f"{line.split('=')[0]}= {word}", *lines[number + 1 :]]
                assert is_sound(outcome("config", "\n".join(changed).encode(), tmp_path / "c"))


def inbox(step, **changes):
    script = copy.deepcopy(SCRIPTS["inbox"])
    script[step][3] = changes.pop("shape", script[step][3])
    script[step][2] |= changes
    return msgpack.packb(script)


FINDINGS = [
    ("keys", b'public-key = "%s"' % (b"#" * 40), "holds no public key"),
    ("config", b"version = " + b"9" * 5000, "not valid TOML"),
    ("config", b'head.file = "~\\u0000"', "null character"),
    ("config", b"a." * 900 + b"a = 1", "nested"),
    ("config", b"version = 0x" + b"f" * 5000, "128 bits"),
    ("config", b'output.record = "%s"' % (b"x" * 5000), "folder that exists"),
    ("config", b'server.key = "~nobody-here/k"', "at least one [clients"),
    ("inbox", inbox(0, seq="3"), "does not match"),
    ("inbox", inbox(0, shape=[2**40, 0]), "does not match"),
    ("inbox", inbox(0, time="now"), "must be numbers"),
    ("inbox", inbox(1, n_modes=5), "does not match"),
    ("inbox", inbox(1, n_orientations=None), "does not match"),
    ("inbox", inbox(2, shape=[5, 1]), "do not match"),
]


@pytest.mark.parametrize(("target", "content", "words"), FINDINGS, ids=range(len(FINDINGS)))
def test_a_finding_is_refused(target, content, words, tmp_path):
    assert words in outcome(target, content, tmp_path / "in.txt")
