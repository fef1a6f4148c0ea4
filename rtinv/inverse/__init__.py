"""Precomputed inverse operators: project onto modes, weight them, expand to sources."""
