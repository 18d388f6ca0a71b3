"""Who may reach the embedded server: only a client with its secret, and no page of another origin."""

import os
import secrets
from pathlib import Path
from typing import Any

from prefect.settings import Settings
from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse

from ...common.user_errors import InputError

SERVER_SECRET, CLIENT_SECRET = "PREFECT_SERVER_API_AUTH_STRING", "PREFECT_API_AUTH_STRING"


def users_secret(settings: Settings) -> str | None:
    server, client = (
        one.get_secret_value() if one else None for one in (settings.server.api.auth_string, settings.api.auth_string)
    )
    if server != client:
        raise InputError(
            f"{SERVER_SECRET} and {CLIENT_SECRET} must be the same for the embedded server. Set both to the same "
            "user:password. If you unset both, frailmix makes a password of its own."
        )
    return server


def own_secret(path: Path) -> str:
    """Read the server's password. It is made on first use, in a file that only its owner can read."""
    if not path.is_file() or not path.read_bytes().strip():
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w", encoding="utf-8") as file:
            file.write(f"frailmix:{secrets.token_urlsafe(24)}\n")
    return path.read_text(encoding="utf-8").strip()


def own_origins(port: int) -> list[str]:
    return [f"http://{name}:{port}" for name in ("127.0.0.1", "localhost")]


class OwnOriginOnly:
    """CORS alone only hides the answer from a foreign page. A page can also give its own name to 127.0.0.1."""

    def __init__(self, app: Any, port: int) -> None:
        self.app, self.origins = app, own_origins(port)

    def _allows(self, headers: Headers) -> bool:
        """Tell whether a request may pass. The host's port is not checked, so that a tunnel to the UI works."""
        host = headers.get("host", "")
        is_loopback = host.partition(":")[0] in ("127.0.0.1", "localhost")
        return is_loopback and headers.get("origin", self.origins[0]) in (*self.origins, f"http://{host}")

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "lifespan" or self._allows(Headers(scope=scope)):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse("A page from another site may not use this server.", 403)(scope, receive, send)
