"""Default wiring of devices whose streams and files carry no usable labels."""

from typing import NamedTuple


class Device(NamedTuple):
    channels: str = ""  # in order; later channels are left out
    unit: str | None = None
    montage: str | None = None


_CYTON = "Fp1 Fp2 C3 C4 P7 P8 O1 O2"

DEVICES = {
    "openbci-cyton": Device(_CYTON, "uV"),
    "openbci-cyton-daisy": Device(f"{_CYTON} F7 F8 F3 F4 T7 T8 P3 P4", "uV"),
    "unicorn": Device("Fz C3 Cz C4 Pz PO7 Oz PO8", "uV"),
    "muse": Device("TP9 AF7 AF8 TP10", "uV"),
    "emotiv-epoc": Device("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4", "uV"),
    **{f"biosemi{n}": Device(montage=f"biosemi{n}") for n in (16, 32, 64, 128, 160, 256)},
}
