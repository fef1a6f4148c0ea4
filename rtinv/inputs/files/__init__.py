"""Recordings on disk, one reader for each format. formats.py chooses among them."""
