"""The pipeline for Python programs: `Imager` for chunks, and `invert` for recordings."""
