import html
import re
import sys

import numpy as np
import pytest

from tests.support import TEN_TWENTY, shared

NAME = "a&amp;b.csv" if sys.platform == "win32" else "a&<b>.csv"  # Windows allows no < in a name


@pytest.fixture
def report(cli):
    """Inverts 18 s in which C3 is noisy from 9 s to 12 s."""
    rng = np.random.default_rng(0)
    eeg = rng.normal(0, 3, (4500, 19))
    eeg[2250:3000, TEN_TWENTY.index("C3")] += rng.normal(0, 200, 750)
    name = NAME
    np.savetxt(cli.folder / name, eeg, "%.3f", ",", header=",".join(TEN_TWENTY), comments="")

    def invert(*flags):
        cli.ok(
            "invert",
            name,
            "--sfreq",
            250,
            "--unit",
            "uV",
            "--sources",
            1284,
            "-o",
            "r.html",
            *flags,
        )
        return (cli.folder / "r.html").read_text(encoding="utf-8")

    return invert


def test_it_stands_alone_and_tells_of_a_fault(report):
    page = report()
    assert re.findall(r'(?:src|href)="(.{14})', page) == ["data:image/png"]
    assert "<script" not in page
    assert f"<h1>{html.escape(NAME)}</h1>" in page
    assert "<b>" not in page
    text = " ".join(re.sub(r"<[^>]*>", " ", page).split())
    start, end = re.search(r"C3 ([\d.]+) s ([\d.]+) s noisy", text).groups()
    assert 9 < float(start) < 12 < float(end) < 17
    assert re.search(r"electrode 9\.\d s [\d.]+ s C3 does not fit", text)
    assert "18 of 19 electrodes" in text
    assert len(re.findall(r"-[lr]h ", text)) == 12
    assert "plugins.consistency.baseline 6" in text


def test_it_says_when_nothing_was_tested(report):
    page = report("--no-alarms", "--method", "random-wmne")
    assert "did not run, so the data was not tested" in page
    assert "No alarm was raised" not in page


def test_the_report_shows_the_verdicts_and_the_noisy_electrodes(cli):
    cli.ok("invert", shared("recordings/S003R02.edf"), "--sources", 1284, "-o", "report.html")
    page = (cli.folder / "report.html").read_text()
    assert "Much of what C4, CP6 measured was noise." in page.replace("CP6, C4", "C4, CP6")
    assert page.count('stroke="#1f2933"') >= 2
    assert "The verdict of each second" in page
    assert int(re.search(r"The peak is at \(\S+, (\S+),", page)[1]) < -40
