"""Refusing requests that another web site has made a browser send."""

import re
from typing import Any

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?", re.IGNORECASE)


def is_local(host: str, origin: str | None) -> bool:
    """Any port will do, since a tunnel may change it. A site that points its own name at us still sends that name."""
    return bool(_LOOPBACK.fullmatch(host)) and (origin is None or origin.lower() == f"http://{host.lower()}")


class LocalOnly:
    """ASGI middleware, for pages and websockets alike. Solara itself checks neither header."""

    def __init__(self, app: Any) -> None:
        self.app = app

    async def __call__(self, scope: dict[str, Any], receive: Any, send: Any) -> None:
        headers = {name: value.decode("latin-1") for name, value in scope.get("headers", ())}
        if scope["type"] == "lifespan" or is_local(headers.get(b"host", ""), headers.get(b"origin")):
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await send({"type": "http.response.start", "status": 403, "headers": [(b"content-type", b"text/plain")]})
            await send({"type": "http.response.body", "body": b"This page is served to 127.0.0.1 and localhost only."})
