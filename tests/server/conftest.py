from tests.server.rig import server

__all__ = ["server"]
