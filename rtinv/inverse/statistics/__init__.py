"""What an operator can tell: χ² laws, detection and the design of a montage."""
