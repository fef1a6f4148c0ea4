"""The pipeline, and the live and offline runs that drive it."""
