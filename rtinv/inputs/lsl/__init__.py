"""Lab Streaming Layer: find, read and play streams."""
