"""The verdict on each second of the signal, and its reasons."""
