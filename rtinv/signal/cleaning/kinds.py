"""The kinds of artifact, each of which a user can have kept."""

from typing import Literal, get_args

Kind = Literal["noise", "muscle", "pops", "eyes", "mains"]

KINDS: tuple[Kind, ...] = get_args(Kind)
NOISE, MUSCLE, POPS, EYES, MAINS = range(len(KINDS))
FAST = 15.0  # Hz; below lie pops and the brain's large rhythms, and above, muscle
