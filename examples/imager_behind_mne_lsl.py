"""Image a stream that MNE-LSL reads: python imager_behind_mne_lsl.py STREAM [SECONDS]"""

import sys
import time

import numpy as np
from mne_lsl.stream import StreamLSL

import rtinv


def main(name: str, seconds: str = "10") -> None:
    stream = StreamLSL(bufsize=10, name=name).connect(timeout=15).pick("eeg")
    sfreq = stream.info["sfreq"]
    # MNE-LSL passes values on as they were sent, and states their unit as a power of ten.
    unit = f"1e{int(stream.get_channel_units()[0][1])} V"
    with rtinv.Imager(stream.ch_names, sfreq, unit=unit) as imager:
        newest, imaged = 0.0, 0
        while imaged < float(seconds) * sfreq:
            time.sleep(0.25)
            data, stamps = stream.get_data()
            new = stamps > newest  # the buffer holds older samples too
            newest = stamps[-1]
            out = imager.push(data[:, new].T, stamps[new])
            if len(out.times):
                power = np.mean(out.regions**2, axis=0)
                print(f"{out.times[-1]:.2f} s  {imager.region_names[power.argmax()]}", flush=True)
                imaged += len(out.times)
    stream.disconnect()


if __name__ == "__main__":
    main(*sys.argv[1:])
