import re

from rtinv.results.report_feedback import ProtocolSection


def test_inhibited_time_counts_as_training_and_not_as_lost():
    section = ProtocolSection()
    fixed = {"sfreq": 1, "provisional": False, "value": 1.0, "unit": "1", "measure": "ratio"}
    fixed |= {"block_number": 1, "block": "training", "band": (8, 12), "delay": 0.1}
    states = ["training"] * 6 + ["inhibited"] * 2 + ["gap"] * 2
    for second, state in enumerate(states):
        moment = {"time": second, "state": state, "reward": state == "training"}
        section.add("feedback", fixed | moment, None)
    text = " ".join(re.sub("<[^>]*>", " ", section.html(None)).split())
    assert "Training 8 s In reward 6 s, 75% Lost to artifacts and gaps 20% Inhibited 25%" in text
