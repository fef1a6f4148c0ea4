"""Many sessions behind one endpoint, in one process or on a Ray cluster."""
