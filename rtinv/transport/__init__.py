"""ZeroMQ: the wire format, keys and sockets, and the publisher, subscriber and sender."""
