"""Following a session from worker to worker of a cluster (see docs/wire.md)."""
