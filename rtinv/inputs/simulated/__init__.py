"""EEG from known sources, for the demo and for tests."""
