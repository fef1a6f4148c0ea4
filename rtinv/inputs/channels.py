"""Decide which channels are EEG electrodes, and say why the others are not."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from rtinv.errors import InputError, listed
from rtinv.head import fsaverage
from rtinv.head.labels import label_key
from rtinv.inputs.stream import IMPULSES, Channel, Description

MIN_ELECTRODES = 2
MAX_EOG = 8
SKIP = "-"  # in --channels: leave this one out

TRIGGER, EOG = "a trigger", "an eye electrode"
_PURPOSES = {
    TRIGGER: r"trig(ger)?(stream)?|trg|devicetrigger|status|sti(m(ulus)?)?|markers?|events?|ttl",
    "a counter or clock": r"(sample|packet|frame)?(count(er)?|index|num(ber)?)"
    r"|(sample|packet)(id|no)?|seq(uence)?(num(ber)?)?|epoch|time(stamps?)?|interpolated?",
    "an auxiliary input": r"(right|left)?aux(right|left|l|r)?|exg?|erg|misc|analog|bip|other",
    EOG: r"[a-z]{0,5}eog[a-z]{0,6}|[hv]eo[lru]?|eyes?|[ils]o(?=\d)|[lr]oc",
    "a body sensor": r"[a-z]{0,5}(ecg|ekg|emg)[a-z]{0,5}|gsr|eda|resp|ppg|plet|temp",
    "a motion sensor": r"(acc(el(erometer)?)?|gyro?(scope)?|mag(netometer)?|motion)[xyz]?",
    "a device reading": r"battery(level)?|validation(indicator)?|impedance|cms|drl|gnd|ground"
    r"|flags?|[ce]q[a-z\d]*",
}
_EEG_TYPES = ("", "eeg", "exg", "data", "signal", "unknown", "unspecified", "na", "ref")
_OTHER_TYPES = {
    "bipolar": "Source imaging needs all electrodes against one reference. Give them so.",
    "csd": "Current source density is no potential. Give the EEG from before that transform.",
}
_BIOSEMI = re.compile(r"[a-h]([1-9]|[12]\d|3[0-2])")


@dataclass(frozen=True)
class Layout:
    """Attributes
    ----------
    columns, names : lists
        The EEG channels' places in the stream, and their electrodes.
    ignored : dict
        The reason for leaving out each other channel, by its label.
    triggers : dict
        The label of each trigger channel, by its place.
    eog : list
        The places of the channels beside the eyes.
    impulses : list
        The places of the trigger channels that have each event on one sample.
    """

    columns: list[int]
    names: list[str]
    ignored: dict[str, str]
    triggers: dict[int, str]
    notes: list[str] = field(default_factory=list)
    eog: list[int] = field(default_factory=list)
    impulses: list[int] = field(default_factory=list)


def purpose(channel: Channel) -> str | None:
    """What a channel is, if it is not EEG. Devices often type such channels as EEG."""
    label, kind = (re.sub(r"[\W_]", "", label_key(text)) for text in channel[:2])
    typed_eeg = kind in _EEG_TYPES or channel.type.casefold().startswith("eeg")
    for word in (label,) if typed_eeg else (label, kind):
        for reason, pattern in _PURPOSES.items():
            if re.fullmatch(rf"({pattern})\d*", word):
                return reason
    return None if typed_eeg else f'of type "{channel.type}"'


def is_biosemi_numbering(labels: Sequence[str]) -> bool:
    """BioSemi's A1, A2 and C3 are sockets on a cable, not the electrodes of those names."""
    keys = {label_key(label) for label in labels}
    return (
        len({key for key in keys if _BIOSEMI.fullmatch(key) and key[0] in "ab"} - {"a1", "a2"}) > 1
    )


def relabel(description: Description, labels: Sequence[str]) -> list[Channel]:
    """The channels under the user's labels: for all of them, or for those that could be EEG."""
    channels = list(description.channels)
    if len(labels) > len(channels):
        raise InputError(
            f'{len(labels)} channel names were given, but "{description.name}" has only '
            f"{len(channels)} channels. Correct --channels or --device."
        )
    places = list(range(len(channels)))
    if len(labels) < len(channels):
        places = [place for place in places if not purpose(channels[place])]
    for place in places:
        channels[place] = channels[place]._replace(label=SKIP, type="")
    for place, label in zip(places, labels, strict=False):
        channels[place] = channels[place]._replace(label=label.strip() or SKIP)
    return channels


def choose(
    name: str,
    channels: Sequence[Channel],
    known: Mapping[str, str],
    exclude: Sequence[str] = (),
    own_head: bool = False,
) -> Layout:
    """Pick the channels that are electrodes. `known` spells those with a position, by key.

    The lead field of a user's `own_head` may be that of bipolar channels.
    """
    labels = [channel.label.strip(" \t\r\n\x00") for channel in channels]
    if not any(labels):
        raise InputError(
            f'"{name}" has {len(labels)} channels and no labels, so its electrodes cannot be '
            "placed. Name them with --channels Fp1,Fp2,... or use a --device preset for the "
            "default wiring."
        )
    excluded = {label_key(label) for label in exclude}
    if absent := excluded - {label_key(label) for label in labels}:
        raise InputError(f'input.exclude names {listed(sorted(absent))}, which "{name}" lacks.')
    if own_head:
        channels = [c._replace(type="") if c.type == "bipolar" else c for c in channels]
    reasons = {place: _left_out(channel, excluded) for place, channel in enumerate(channels)}
    _refuse_other_types(name, channels, reasons)
    keys = {place: label_key(labels[place]) for place, reason in reasons.items() if not reason}
    notes = _resolve_derivations(name, labels, keys, known, reasons, own_head)
    unplaced = [place for place, key in keys.items() if key not in known]
    if len(unplaced) > len(keys) / 2:
        raise InputError(
            f'The labels of "{name}" do not say where its electrodes are: '
            f"{listed(labels[place] for place in unplaced)}. Name them with --channels "
            "Fp1,Fp2,... or give their positions with --montage."
        )
    if unplaced:
        notes.append(
            f"Left out for lack of a position: {listed(labels[place] for place in unplaced)}. "
            "If they are electrodes, give --montage or --channels."
        )
    reasons |= dict.fromkeys(unplaced, "no known position")
    used = {place: key for place, key in keys.items() if key in known}
    _refuse_duplicates(name, labels, used)
    if len(used) < MIN_ELECTRODES:
        raise InputError(
            f'"{name}" has {len(used)} EEG electrodes among {listed(_distinct(labels))}, and '
            f"imaging needs at least {MIN_ELECTRODES}. If the labels are wrong, give --channels."
        )
    shown = _distinct(labels)
    return Layout(
        columns=list(used),
        names=[known[key] for key in used.values()],
        ignored={shown[place]: reason for place, reason in reasons.items() if reason},
        triggers={place: shown[place] for place, reason in reasons.items() if reason == TRIGGER},
        notes=notes,
        eog=[place for place, why in reasons.items() if why == EOG][:MAX_EOG],
        impulses=[place for place, channel in enumerate(channels) if channel.type == IMPULSES],
    )


def _left_out(channel: Channel, excluded: set[str]) -> str | None:
    if channel.label == SKIP:
        return "not named by --channels or --device"
    if not label_key(channel.label):
        return "no label"
    if label_key(channel.label) in excluded:
        return "excluded by the settings"
    reason = purpose(channel)
    return "marked as bad" if channel.bad and reason in (None, EOG) else reason


def _refuse_other_types(
    name: str, channels: Sequence[Channel], reasons: Mapping[int, str | None]
) -> None:
    """If there is too little EEG because most channels have one other type, say which."""
    if list(reasons.values()).count(None) >= MIN_ELECTRODES:
        return
    kinds = [channel.type for channel in channels if channel.type.casefold() not in _EEG_TYPES]
    kind = max(kinds, key=kinds.count, default="")
    if kinds.count(kind) > len(channels) / 2:
        fix = _OTHER_TYPES.get(
            kind, 'If they are EEG, set their type to "eeg", or give --channels.'
        )
        raise InputError(f'The channels of "{name}" have the type "{kind}", and not EEG. {fix}')


def _resolve_derivations(
    name: str,
    labels: list[str],
    keys: dict[int, str],
    known: Mapping[str, str],
    reasons: dict[int, str | None],
    own_head: bool,
) -> list[str]:
    """`C3-Cz` is electrode C3 if all channels share that reference. Otherwise it is bipolar."""
    pairs, standard = {}, set(map(label_key, fsaverage.standard_electrodes()))
    for place, key in keys.items():
        parts = [label_key(part) for part in re.split(r"[-–:/]", key)]
        if len(parts) != 2 or not parts[1]:
            continue
        if key not in known:
            is_pair = parts[0] in known
        else:  # a derivation is often given its first electrode's position
            is_pair = not own_head and standard.issuperset(parts)
        if is_pair:
            pairs[place] = parts
    if not pairs:
        return []
    if len(pairs) <= len(keys) / 2:
        for place in pairs:
            reasons[place] = "a bipolar derivation"
            del keys[place]
        return []
    references = {second for _, second in pairs.values()}
    if len(references) > 1:
        raise InputError(
            f'"{name}" holds bipolar derivations ({listed((labels[p] for p in pairs), 4)}), and '
            "source imaging needs all electrodes against one reference. Export or stream a "
            "referential montage."
        )
    keys |= {place: first for place, (first, _) in pairs.items() if keys[place] not in known}
    reference = references.pop()
    return [f"The electrodes are referenced to {known.get(reference, reference)}."]


def _refuse_duplicates(name: str, labels: list[str], used: dict[int, str]) -> None:
    first: dict[str, int] = {}
    for place, key in used.items():
        if first.setdefault(key, place) != place:
            raise InputError(
                f'Channels {first[key] + 1} ("{labels[first[key]]}") and {place + 1} '
                f'("{labels[place]}") of "{name}" are duplicates: they name the same electrode. '
                f'Give the right names with --channels, and "{SKIP}" for one to leave out.'
            )


def _distinct(labels: list[str]) -> list[str]:
    return [
        f"channel {place + 1}"
        if label in ("", SKIP)
        else f"{label} (channel {place + 1})"
        if label in labels[:place]
        else label
        for place, label in enumerate(labels)
    ]
