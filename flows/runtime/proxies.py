"""Keeping the embedded server's traffic away from an office's proxy, while notifications still go through it."""

import os
import urllib.request

from .notifications import hosts


def proxy_variables() -> dict[str, str]:
    """Return the variables that exempt loopback from the proxy, and change nothing else.

    On Windows and macOS, Python reads the system's proxy only while no proxy variable is set. That proxy and its
    exceptions must therefore be copied into variables too.
    """
    variables, direct = {}, ["127.0.0.1"]
    if not urllib.request.getproxies_environment():
        variables = {f"{scheme}_proxy": url for scheme, url in urllib.request.getproxies().items()}
        direct += [host for host in hosts() if variables and urllib.request.proxy_bypass(host)]
    listed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    return variables | dict.fromkeys(("NO_PROXY", "no_proxy"), ",".join(filter(None, [listed, *direct])))
