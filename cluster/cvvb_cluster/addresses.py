"""Dashboard addresses, as typed and as shown."""

import socket

from cvvb_cluster.errors import SettingsError

LOOPBACK = "127.0.0.1"


def parse_dashboard(address: str) -> tuple[str, int]:
    """Split HOST:PORT. A missing host means loopback, not every interface as in Dask."""
    host, _, port = address.strip().rpartition(":")
    if not (port.isdecimal() and int(port) < 65536) or any(mark in host for mark in ":/,"):
        raise SettingsError(
            f"The dashboard address {address!r} is not HOST:PORT, such as 127.0.0.1:8787."
        )
    return host or LOOPBACK, int(port)


def dashboard_url(host: str, port: int) -> str:
    return f"http://{socket.gethostname() if host == '0.0.0.0' else host}:{port}/status"
