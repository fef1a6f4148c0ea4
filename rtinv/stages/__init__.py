"""The protocol of plugins, and what hosts them."""
