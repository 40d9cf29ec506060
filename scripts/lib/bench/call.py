"""One request."""

from contextlib import closing
from dataclasses import dataclass, field
from http.client import HTTPConnection

from soak.upstream import compact

from .cases import Case
from .rig import Failure, Server


@dataclass(frozen=True)
class Call:
    method: str
    path: str
    token: str | None
    body: bytes | None = None
    more_headers: dict[str, str] = field(default_factory=dict)

    def headers(self) -> dict[str, str]:
        caller = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        content = {"Content-Type": "application/json"} if self.body else {}
        return caller | content | self.more_headers

    def encoded(self, port: int) -> bytes:
        length = {"Content-Length": str(len(self.body))} if self.body else {}
        headers = {"Host": f"127.0.0.1:{port}"} | self.headers() | length
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.path} HTTP/1.1\r\n{lines}\r\n".encode() + (self.body or b"")

    def send(self, connection: HTTPConnection) -> tuple[int, bytes]:
        connection.request(self.method, self.path, self.body, self.headers())
        response = connection.getresponse()
        return response.status, response.read()

    def send_to(self, server: Server) -> tuple[int, bytes]:
        with closing(server.connect()) as connection:
            return self.send(connection)

    def answer(self, connection: HTTPConnection) -> bytes:
        """Anything but success is a failure."""
        status, answer = self.send(connection)
        if status >= 300:
            raise Failure(f"{self.method} {self.path} got {status}: {answer!r:.300}")
        return answer


def static_calls(case: Case, tokens: list[str]) -> list[Call]:
    """The same request to the static upstream from each caller."""
    method, body = ("POST", compact(case.body)) if case.body else ("GET", None)
    return [Call(method, case.path, token, body) for token in tokens]
