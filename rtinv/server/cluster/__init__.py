"""Sessions on the nodes of a Ray cluster.

Each worker is a server of its own, to which clients talk directly. The front decides which worker
has a session and tells the clients. Only for those that cannot follow does it pass messages on.
"""
