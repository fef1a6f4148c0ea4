"""Give electrodes' names to channels that only have numbers or sockets."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from rtinv.errors import InputError
from rtinv.head.labels import label_key
from rtinv.inputs import channels
from rtinv.inputs.stream import Channel

BIOSEMI_CAP = re.compile(r"biosemi(16|32|64|128|160|256)", re.IGNORECASE)

_NUMBERED = re.compile(r"(?:eeg|exg)?[\W_]*(?:e|el|electrode|ch|chan|channel)?[\W_]*(\d{1,6})")
_SOCKET = re.compile(r"([a-h])(\d{1,2})")


class Wiring(NamedTuple):
    channels: list[Channel]
    notes: list[str]


def candidates(given: Sequence[Channel]) -> dict[int, str]:
    """The label keys of the channels that could be electrodes, by their place."""
    return {
        place: label_key(channel.label)
        for place, channel in enumerate(given)
        if channel.label != channels.SKIP and not channels.purpose(channel)
    }


def wire(name: str, given: Sequence[Channel], cap: str, electrodes: Sequence[str]) -> Wiring:
    """`given` under the labels of `electrodes`, which `cap` lists in its own order."""
    keys = candidates(given)
    if channels.is_biosemi_numbering(list(keys.values())):
        return _sockets(name, given, keys, cap, electrodes)
    known = {label_key(label) for label in electrodes}
    numbers = {place: _number(key) for place, key in keys.items()}
    if all(key in known for key in keys.values()):
        return Wiring(list(given), [])
    numbered = {place: number for place, number in numbers.items() if number is not None}
    if any(keys.values()) and len(numbered) <= len(keys) / 2:
        return Wiring(list(given), [])
    in_cap = [(n, label) for label in electrodes if (n := _number(label_key(label))) is not None]
    alike = dict(in_cap) if len(dict(in_cap)) == len(in_cap) > len(electrodes) / 2 else {}
    offset = int(0 in alike) - int(0 in numbered.values())  # either may count from zero
    pairs = {place: alike[n - offset] for place, n in numbered.items() if n - offset in alike}
    how = "number"
    places = sorted(numbered, key=numbered.__getitem__) if len(numbered) == len(keys) else [*keys]
    if len(places) == len(electrodes) and len(pairs) < len(numbered or keys):
        in_order = dict(zip(places, electrodes, strict=True))
        named = [place for place in places if keys[place] in known]
        if all(label_key(in_order[place]) == keys[place] for place in named):
            pairs, how = in_order, "order"
    if not pairs:
        raise InputError(
            f'"{name}" has {len(keys)} channels without electrode names, and "{cap}" has '
            f"{len(electrodes)} electrodes, so they cannot be matched in order. Name the channels "
            "with --channels."
        )
    return _renamed(given, pairs, cap, how)


def _number(key: str) -> int | None:
    found = _NUMBERED.fullmatch(key)
    return int(found[1]) if found else None


def _sockets(
    name: str, given: Sequence[Channel], keys: dict[int, str], cap: str, electrodes: Sequence[str]
) -> Wiring:
    sockets = {
        place: 32 * (ord(found[1]) - ord("a")) + int(found[2]) - 1
        for place, key in keys.items()
        if (found := _SOCKET.fullmatch(key))
    }
    if channels.is_biosemi_numbering(electrodes):
        known = {label_key(label): label for label in electrodes}
        pairs = {place: known[keys[place]] for place in sockets if keys[place] in known}
        fits = len(pairs) >= 0.9 * len(electrodes) or not BIOSEMI_CAP.fullmatch(cap)
    else:
        pairs = {place: electrodes[n] for place, n in sockets.items() if n < len(electrodes)}
        fits = len(pairs) == len(electrodes)
        fits = fits and (len(sockets) == len(electrodes) or bool(BIOSEMI_CAP.fullmatch(cap)))
    if not fits:
        raise InputError(
            f'"{name}" has {len(sockets)} BioSemi sockets (A1, A2, ...), and "{cap}" has '
            f"{len(electrodes)} electrodes. Set --montage to the cap in use, such as biosemi32, "
            "or name the channels with --channels."
        )
    spare = [
        channel._replace(type="socket beyond the cap") if p in sockets.keys() - pairs else channel
        for p, channel in enumerate(given)
    ]
    return _renamed(spare, pairs, cap, "order")


def _renamed(given: Sequence[Channel], pairs: dict[int, str], cap: str, how: str) -> Wiring:
    renamed = [c._replace(label=pairs.get(place, c.label)) for place, c in enumerate(given)]
    changed = [p for p in pairs if label_key(given[p].label) != label_key(pairs[p])]
    if not changed:
        return Wiring(renamed, [])
    ends = dict.fromkeys((changed[0], changed[-1]))
    shown = " and ".join(f"{given[p].label or f'channel {p + 1}'} is {pairs[p]}" for p in ends)
    return Wiring(renamed, [f'Channels were matched to "{cap}" by {how}: {shown}.'])
