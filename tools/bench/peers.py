"""The contenders beside rtinv, each as a process that reads LSL and publishes to ZeroMQ.

The MNE-LSL peers acquire by hand, with no background thread or polling interval, take every
new sample in one call, and use MNE-LSL's own 1–40 Hz filter.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import zmq

import rtinv
from rtinv.transport import wire

Send = Callable[[float, np.ndarray], None]


def relay(stream: str, n_sources: int, send: Send) -> None:
    """No computation: a payload of the right size for each chunk."""
    import pylsl

    found = next(s for s in pylsl.resolve_streams() if s.name() == stream)
    inlet = pylsl.StreamInlet(found, recover=False, as_numpy=True)
    payload = np.ones((256, n_sources), np.float32)
    while True:
        _, stamps = inlet.pull_chunk(1.0, len(payload), min_samples=1)
        if len(stamps):
            send(stamps[0], payload[: len(stamps)])


def mne_lsl(stream: str, n_sources: int, send: Send, peer: str) -> None:
    import mne
    from mne_lsl.stream import StreamLSL

    mne.set_log_level("error")
    live = StreamLSL(bufsize=1, name=stream).connect(acquisition_delay=None)
    names, sfreq = live.ch_names, live.info["sfreq"]
    live.disconnect()
    head = rtinv.HeadModel.template(names, n_sources)
    if peer == "apply_inverse_raw":
        invert = _apply_inverse_raw(head, sfreq)
    elif peer == "regions":
        invert = _region_kernel(head)
    elif peer == "asr":
        invert = _after_asr(_tuned_kernel(head, np.dtype("float32")), len(names), sfreq)
    elif peer == "kernel":
        invert = _kernel(head)
    else:
        invert = _tuned_kernel(head, np.dtype(peer))
    live.connect(acquisition_delay=None).filter(1, 40)
    while True:
        live.acquire()
        if count := min(live.n_new_samples, live.n_buffer):
            data, stamps = live.get_data((count - 0.5) / sfreq)
            send(stamps[0], invert(data))
        else:
            time.sleep(0.00005)


def mne_inverse(head: Any, sfreq: float, fixed: bool = False) -> tuple[Any, Any]:
    """An `Info`, and MNE-Python's prepared sLORETA on the head's lead field."""
    import mne
    from mne.minimum_norm import make_inverse_operator, prepare_inverse_operator

    places = dict(zip(head.channels, head.electrodes, strict=True))
    info = mne.create_info(head.channels, sfreq, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    raw = mne.io.RawArray(np.zeros((len(places), 1)), info).set_eeg_reference(projection=True)
    space = mne.setup_volume_source_space(pos={"rr": head.positions, "nn": head.normals})
    # A sphere model makes the container quickly; the lead field in it is then the template's.
    sphere = mne.make_sphere_model((0, -0.02, 0.01), 0.115)
    forward = mne.make_forward_solution(raw.info, None, space, sphere, meg=False)
    forward["sol"]["data"][:] = head.leadfield.reshape(len(places), -1)
    if fixed:
        forward["_orig_sol"][:] = forward["sol"]["data"]
    noise = mne.make_ad_hoc_cov(raw.info)
    inverse = make_inverse_operator(raw.info, forward, noise, loose=0.0 if fixed else 1.0)
    return raw.info, prepare_inverse_operator(inverse, 1, 1 / 9, "sLORETA")


def _apply_inverse_raw(head: Any, sfreq: float) -> Callable[[np.ndarray], np.ndarray]:
    import mne
    from mne.minimum_norm import apply_inverse_raw

    info, inverse = mne_inverse(head, sfreq)

    def invert(data: np.ndarray) -> np.ndarray:
        chunk = mne.io.RawArray(data, info)
        return np.asarray(apply_inverse_raw(chunk, inverse, 1 / 9, "sLORETA", prepared=True).data.T)

    return invert


def _after_asr(
    invert: Callable[[np.ndarray], np.ndarray], count: int, sfreq: float
) -> Callable[[np.ndarray], np.ndarray]:
    """meegkit's artifact subspace reconstruction, fitted on noise like the load's."""
    from meegkit.asr import ASR
    from scipy import signal

    sections = signal.butter(4, (1, 40), "bandpass", fs=sfreq, output="sos")
    noise = np.random.default_rng(1).normal(0, 20, (count, round(20 * sfreq)))
    asr = ASR(sfreq=sfreq, cutoff=20)
    asr.fit(signal.sosfilt(sections, noise))
    return lambda data: invert(asr.transform(data))


def _imaging_kernel(head: Any) -> np.ndarray:
    operator = rtinv.make_operator(head)
    return np.asarray(operator.expansion @ operator.modes(np.eye(len(head.channels))).T)


def _kernel(head: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The kernel as MNE-Python lays it out, `(sources × 3, channels)` in float64."""
    kernel = _imaging_kernel(head).reshape(-1, len(head.channels))
    return lambda data: np.linalg.norm((kernel @ data).reshape(head.n_sources, 3, -1), axis=1).T


def _region_kernel(head: Any) -> Callable[[np.ndarray], np.ndarray]:
    """mne-rt's way, `kernel @ data`. Its own builder needs a FreeSurfer subject."""
    operator = rtinv.make_operator(head)
    kernel = operator.regions.time_courses(operator.modes(np.eye(len(head.channels)))).T.copy()
    return lambda data: (kernel @ data).T


def _tuned_kernel(head: Any, dtype: "np.dtype[Any]") -> Callable[[np.ndarray], np.ndarray]:
    """Transposed, with the orientations in separate blocks so that every pass is contiguous."""
    kernel = _imaging_kernel(head)
    matrix = np.ascontiguousarray(kernel.transpose(2, 1, 0).reshape(len(head.channels), -1), dtype)

    def invert(data: np.ndarray) -> np.ndarray:
        parts = (data.T.astype(dtype) @ matrix).reshape(data.shape[1], 3, -1)
        return np.asarray(np.sqrt(np.einsum("tos,tos->ts", parts, parts)))

    return invert


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "peer",
        choices=["relay", "apply_inverse_raw", "kernel", "float64", "float32", "asr", "regions"],
    )
    parser.add_argument("--stream", required=True)
    parser.add_argument("--publish", required=True)
    parser.add_argument("--sources", type=int, required=True)
    parser.add_argument("--kind", default="sources")
    given = parser.parse_args()
    socket: zmq.Socket[bytes] = zmq.Context.instance().socket(zmq.PUB)
    socket.bind(given.publish)
    topic = wire.topic("main", given.kind)

    def send(stamp: float, rows: np.ndarray) -> None:
        socket.send_multipart(wire.encode(topic, 0, {"time": stamp}, rows), copy=False)

    if given.peer == "relay":
        relay(given.stream, given.sources if given.kind == "sources" else 68, send)
    else:
        mne_lsl(given.stream, given.sources, send, given.peer)


if __name__ == "__main__":
    main()
