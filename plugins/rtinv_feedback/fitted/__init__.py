"""Filters that are made for a delay, a place or a person."""
