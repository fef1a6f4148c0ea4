"""Following a session from worker to worker of a cluster (see docs/reference/protocol.md)."""
