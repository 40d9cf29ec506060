"""Publishes RSA keys at a JWKS URL, and signs tokens with them."""

import base64
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from .upstream import USERS, compact

ISSUER = "https://soak.test"


def openssl(*arguments: str | Path, given: bytes = b"") -> bytes:
    command = ["openssl", *arguments]
    return subprocess.run(command, input=given, capture_output=True, check=True).stdout


def encode(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Key:
    """A new key, and a token for each user."""

    def __init__(self, folder: Path, name: str) -> None:
        self.name = name
        self.file = folder / f"{name}.pem"
        openssl("genrsa", "-out", self.file, "2048")
        modulus = openssl("rsa", "-in", self.file, "-noout", "-modulus").split(b"=")[1].decode()
        self.jwk = {"kty": "RSA", "kid": name, "e": "AQAB", "n": encode(bytes.fromhex(modulus))}
        self.tokens = {user: self.sign(user) for user in USERS}

    def sign(self, user: str, role: str = "user") -> str:
        expiry = int(time.time()) + 2 * 86_400
        claims = {"iss": ISSUER, "aud": "soak", "sub": user, "roles": [role], "exp": expiry}
        text = f"{encode(compact({'alg': 'RS256', 'kid': self.name}))}.{encode(compact(claims))}"
        signature = openssl("dgst", "-sha256", "-sign", self.file, given=text.encode())
        return f"{text}.{encode(signature)}"


class Provider(ThreadingHTTPServer):
    def __init__(self, key: Key) -> None:
        self.published = [key]
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                body = compact({"keys": [key.jwk for key in provider.published]})
                self.wfile.write(
                    b"HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n" + body
                )

        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/keys"
        threading.Thread(target=self.serve_forever, daemon=True).start()
