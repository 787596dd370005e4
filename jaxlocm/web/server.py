"""The play page's server. It listens on loopback, and answers only its own page."""

import json
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError

from jaxlocm.system.errors import JaxlocmError, first_problem
from jaxlocm.web.pages import page
from jaxlocm.web.sitting import Sitting

LOOPBACK = "127.0.0.1"
LARGEST_REQUEST = 1024  # bytes
PATIENCE = 10  # seconds, for a client that has stopped sending


class _Request(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    step: int
    verb: str
    number: int = 0


class PlayServer(ThreadingHTTPServer):
    def __init__(self, sitting: Sitting, port: int = 0) -> None:
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except OSError as error:
            raise JaxlocmError(f"cannot listen on port {port}: {error.strerror}") from None
        self.sitting, self.lock = sitting, threading.Lock()
        self.url = f"http://{LOOPBACK}:{self.server_port}/"
        self.hosts = {f"{name}:{self.server_port}" for name in (LOOPBACK, "localhost")}

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a browser may hang up at any time
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: PlayServer
    timeout = PATIENCE

    def do_GET(self) -> None:
        if not self._is_our_page():
            return
        if self.path == "/":
            self._send(HTTPStatus.OK, page("play", "Legends of Code and Magic"), "text/html")
        elif self.path == "/game":
            with self.server.lock:
                self._send(HTTPStatus.OK, json.dumps(self.server.sitting.view()))
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")

    def do_POST(self) -> None:
        if not self._is_our_page():
            return
        length = self.headers.get("Content-Length", "")
        if self.path != "/game":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
        elif not length.isdecimal():
            self._refuse(HTTPStatus.LENGTH_REQUIRED, "a request must give its length")
        elif len(length) > 9 or int(length) > LARGEST_REQUEST:
            self._refuse(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, "the request is too large")
        elif self.headers.get_content_type() != "application/json":
            self._refuse(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "a request is JSON")
        else:
            self._perform(self.rfile.read(int(length)))

    def _perform(self, body: bytes) -> None:
        try:
            request = _Request.model_validate_json(body)
            with self.server.lock:
                view = json.dumps(self.server.sitting.request(**request.model_dump()))
        except ValidationError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, first_problem(error))
        except JaxlocmError as error:
            self._refuse(HTTPStatus.CONFLICT, str(error))
        else:
            self._send(HTTPStatus.OK, view)

    def _is_our_page(self) -> bool:
        """The host is checked too, since another site's name can be made to point here."""
        host = self.headers.get("Host")
        if host in self.server.hosts and self.headers.get("Origin") in (None, f"http://{host}"):
            return True
        self._refuse(HTTPStatus.FORBIDDEN, f"only the page at {self.server.url} may ask")
        return False

    def _refuse(self, status: HTTPStatus, reason: str) -> None:
        self._send(status, json.dumps({"error": reason}))

    def _send(self, status: HTTPStatus, text: str, kind: str = "application/json") -> None:
        body = text.encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("X-Frame-Options", "DENY")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *arguments: Any) -> None:
        pass
