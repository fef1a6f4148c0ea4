"""Feedback and time courses on their way out: ZeroMQ, LSL and OSC."""
