"""Colours and files for the docs' pictures."""

import io
from pathlib import Path
from typing import Any

from PIL import Image

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own marker.
STYLES: list[dict[str, Any]] = [
    {"color": color, "marker": marker}
    for color, marker in zip(
        ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"), "os^Dv", strict=True
    )
]
_WIDTH = 1100  # pixels, at most


def save_jpeg(png: bytes, path: Path) -> None:
    """For shaded cortices, which are large as PNG."""
    image = Image.open(io.BytesIO(png)).convert("RGB")
    image.thumbnail((_WIDTH, 2 * _WIDTH))
    image.save(path, quality=75, optimize=True)
