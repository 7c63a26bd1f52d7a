from run.conftest import client

__all__ = ["client"]
