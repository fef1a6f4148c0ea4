"""Where results go: ZeroMQ and files."""
