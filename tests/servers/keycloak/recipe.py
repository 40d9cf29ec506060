"""Sets a real Keycloak up as the manual says, and holds the gateway to its tokens.

usage: recipe.py KEYCLOAK_ARCHIVE DOCGATE MANUAL
"""

import contextlib
import http.client
import http.server
import json
import os
import re
import secrets
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Json = dict[str, Any]

REALM = "/realms/shop"
PASSWORD = secrets.token_hex(16)
ANN = {"tenant": ["acme"], "user_id": ["64b000000000000000000001"]}


class IdentityEcho(http.server.BaseHTTPRequestHandler):
    """An API that answers with what the gateway says of the caller."""

    def do_GET(self) -> None:
        names = ("user", "roles", "tenant")
        body = json.dumps({name: self.headers[f"X-Docgate-{name}"] for name in names}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        pass


def call(port: int, line: str, token: str = "", body: object = None) -> tuple[int, Json]:
    """Sends a text body as a form, and any other as JSON. Of a list, returns the first."""
    is_form = isinstance(body, str)
    headers = {
        "Accept": "application/json",
        "Content-Type": "application/x-www-form-urlencoded" if is_form else "application/json",
    } | ({"Authorization": f"Bearer {token}"} if token else {})
    text = body if isinstance(body, str) or body is None else json.dumps(body)
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as server:
        method, path = line.split()
        server.request(method, path, text, headers)
        response = server.getresponse()
        answer = json.loads(response.read() or "{}")
        return response.status, answer[0] if isinstance(answer, list) else answer


def succeed(port: int, line: str, token: str = "", body: object = None) -> Json:
    status, answer = call(port, line, token, body)
    if status >= 300:
        sys.exit(f"{line} was answered with {status}: {answer}")
    return answer


def log_in(port: int, realm: str, client: str, user: str) -> Json:
    form = {"grant_type": "password", "scope": "openid", "client_id": client}
    body = urllib.parse.urlencode(form | {"username": user, "password": PASSWORD})
    return succeed(port, f"POST {realm}/protocol/openid-connect/token", body=body)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


@contextlib.contextmanager
def running(command: list[str], port: int, log: Path) -> Iterator[None]:
    """Runs a server, from when it answers on its port."""
    with log.open("w") as out:
        process = subprocess.Popen(command, stdout=out, stderr=out, start_new_session=True)
    try:
        deadline = time.monotonic() + 300
        while True:
            with contextlib.suppress(OSError, ValueError):
                if call(port, "GET /realms/master")[0] != 503:
                    break
            if process.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.5)
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def set_up_realm(port: int, attributes: list[Any], mappers: list[Any]) -> None:
    token = log_in(port, "/realms/master", "admin-cli", "admin")["access_token"]
    client = {"publicClient": True, "directAccessGrantsEnabled": True}
    realm = {
        "realm": "shop",
        "enabled": True,
        "roles": {"realm": [{"name": "user"}]},
        "clients": [
            client | {"clientId": "web", "protocolMappers": mappers},
            client | {"clientId": "another-app"},
        ],
    }
    succeed(port, "POST /admin/realms", token, realm)
    admin = f"/admin{REALM}"
    profile = succeed(port, f"GET {admin}/users/profile", token)
    profile["attributes"] += attributes
    succeed(port, f"PUT {admin}/users/profile", token, profile)
    ann = {
        "username": "ann",
        "email": "ann@shop.test",
        "firstName": "Ann",
        "lastName": "Test",
        "enabled": True,
        "attributes": ANN,
        "credentials": [{"type": "password", "value": PASSWORD}],
    }
    succeed(port, f"POST {admin}/users", token, ann)
    created = succeed(port, f"GET {admin}/users?username=ann", token)
    role = succeed(port, f"GET {admin}/roles/user", token)
    succeed(port, f"POST {admin}/users/{created['id']}/role-mappings/realm", token, [role])


def check(what: str, holds: bool, seen: object) -> None:
    if not holds:
        sys.exit(f"FAILED  {what}: {seen}")
    print(f"ok  {what}")


def check_tokens(keycloak: int, gateway: int) -> None:
    def ask(token: str) -> tuple[int, Json]:
        return call(gateway, "GET /orders", token)

    tokens = log_in(keycloak, REALM, "web", "ann")
    status, caller = ask(tokens["access_token"])
    check("an access token is accepted", status == 200, caller)
    check("the id is the attribute", [caller["user"]] == ANN["user_id"], caller)
    check("the tenant is the attribute", [caller["tenant"]] == ANN["tenant"], caller)
    check("realm roles arrive", "user" in caller["roles"].split(","), caller)
    for what, token in [
        ("an ID token", tokens["id_token"]),
        ("a refresh token", tokens["refresh_token"]),
        ("another client's token", log_in(keycloak, REALM, "another-app", "ann")["access_token"]),
    ]:
        status, answer = ask(token)
        check(f"{what} is refused", status == 401, answer)

    account = succeed(keycloak, f"GET {REALM}/account", tokens["access_token"])
    for name in ANN:
        forged = account | {"attributes": ANN | {name: ["other"]}}
        call(keycloak, f"POST {REALM}/account", tokens["access_token"], forged)
        _, after = ask(log_in(keycloak, REALM, "web", "ann")["access_token"])
        check(f"a user cannot change their own {name}", after == caller, after)


def main(archive: str, docgate: str, manual: str) -> None:
    section = Path(manual).read_text().split("### Keycloak\n")[1].split("\n### ")[0]
    issuer, attributes, mappers = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    api = http.server.ThreadingHTTPServer(("127.0.0.1", 0), IdentityEcho)
    threading.Thread(target=api.serve_forever, daemon=True).start()
    keycloak, gateway = free_port(), free_port()
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch)
        subprocess.run(["tar", "-xzf", archive, "-C", scratch, "--strip-components=1"], check=True)
        os.environ["KC_BOOTSTRAP_ADMIN_USERNAME"] = "admin"
        os.environ["KC_BOOTSTRAP_ADMIN_PASSWORD"] = PASSWORD
        config = home / "gateway.toml"
        config.write_text(
            f'listen = "127.0.0.1:{gateway}"\n'
            + issuer.replace("https://id.example.com", f"http://127.0.0.1:{keycloak}")
            + f'[[upstream]]\nurl = "http://127.0.0.1:{api.server_port}"\ndialect = "http"\n'
            + '[[acl]]\nroles = ["user"]\npredicate = "path(\'/orders\')"\n'
        )
        start = ["start-dev", "--http-host=127.0.0.1", f"--http-port={keycloak}"]
        with running([f"{home}/bin/kc.sh", *start], keycloak, home / "keycloak.log"):
            set_up_realm(keycloak, json.loads(attributes), json.loads(mappers))
            with running([docgate, "serve", "--config", str(config)], gateway, home / "out.log"):
                check_tokens(keycloak, gateway)


if __name__ == "__main__":
    main(*sys.argv[1:])
