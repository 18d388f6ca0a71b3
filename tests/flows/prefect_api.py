"""Asking a real Prefect server what it has recorded."""

import json
import time
import urllib.error
import urllib.request


def ask(server, path, body, retries=10):
    """The server answers 503 while its SQLite file is locked, and expects a client to ask again, as Prefect's does."""
    request = urllib.request.Request(
        f"{server['PREFECT_API_URL']}/{path}", json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.load(response)
    except urllib.error.HTTPError as error:
        error.close()
        if error.code != 503 or not retries:
            raise
    time.sleep(0.5)
    return ask(server, path, body, retries - 1)
