"""Running sessions in this process."""
