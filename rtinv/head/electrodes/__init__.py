"""Electrode positions: read from files or by name, and fitted to the template's scalp."""
