"""Sensor-space processing: buffering, filtering and channel health."""
