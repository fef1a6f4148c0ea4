"""Remove what is not the brain from the EEG as it streams (see docs/guides/signal.md)."""
