"""The setting that each flag of a command, or keyword in Python, stands for."""

KEYS = {
    "method": "inverse.method",
    "band": "signal.band",
    "clean": "signal.clean",
    "sources": "head.sources",
    "unit": "input.unit",
    "channels": "input.channels",
    "device": "input.device",
    "montage": "input.montage",
    "sfreq": "input.sfreq",
    "head": "head.file",
    "calibration": "calibration.file",
    "calibrate": "calibration.seconds",
    "blinks": "calibration.blinks",
    "record": "output.record",
    "stream": "input.stream",
    "board": "input.board",
    "board_options": "input.board_options",
    "wait": "input.wait",
    "session": "session",
    "publish": "output.publish",
}
