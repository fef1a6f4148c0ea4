"""A session's settings, and how they are read."""
