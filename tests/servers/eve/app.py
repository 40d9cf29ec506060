"""Eve: app.py PORT MONGODB_URL SCHEMA_FILE.

The first path segment names the database, so that every test has its own. Eve sees it as the
place where it is mounted, and builds its links as it would at the root.

A database is served with Eve's default settings and the shared schema, unless its name starts
with `docgate_app_`. Then it holds the settings of an app of its own.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable
from functools import cache, lru_cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import custom
import waitress
from eve import Eve
from eve.io.mongo import Mongo
from eve.methods import common
from flask import request
from pymongo import MongoClient

MOUNT = re.compile(r"(/[A-Za-z0-9_-]+)(/.*)?", re.DOTALL)
OWN_APP = "docgate_app_"
OPEN_APPS = 64


def main(port: str, mongodb_url: str, schema_file: str) -> None:
    schema = json.loads(Path(schema_file).read_text())
    domain = {
        name: resource(id_type, schema["fields"]) for name, id_type in schema["collections"].items()
    }
    for name, field in schema["found_by"].items():
        domain[name] |= {"item_lookup_field": field, "item_url": 'regex("[^/]+")'}
    usual = {
        "MONGO_URI": mongodb_url,
        "RESOURCE_METHODS": ["GET", "POST", "DELETE"],
        "ITEM_METHODS": ["GET", "PATCH", "PUT", "DELETE"],
    }
    shared = Eve(settings=usual | {"DOMAIN": domain}, data=DatabasePerMount)

    @lru_cache(maxsize=OPEN_APPS)
    def own(database: str) -> Eve:
        stored = client(mongodb_url)[database]["_app"].find_one() or {}
        settings = usual | json.loads(stored["json"]) | {"MONGO_DBNAME": database}
        return custom.build(settings, DatabaseOfApp)

    # Eve remembers definitions by the resource's name alone, and these apps share names.
    common.field_definition = common.field_definition.__wrapped__
    app = mounted(lambda database: own(database) if database.startswith(OWN_APP) else shared)
    waitress.serve(app, host="127.0.0.1", port=int(port), connection_limit=500)


@cache
def client(url: str) -> MongoClient[dict[str, Any]]:
    return MongoClient(url, tz_aware=True, uuidRepresentation="standard")


def resource(id_type: str, fields: dict[str, Any]) -> dict[str, Any]:
    schema = {name: rule(kind) for name, kind in fields.items()}
    if id_type == "string":
        return {"schema": {"_id": {"type": "string"}, **schema}, "item_url": 'regex("[^/]+")'}
    return {"schema": schema}


def rule(kind: object) -> dict[str, Any]:
    """Eve's validation rule for a type in schema.json."""
    match kind:
        case [element]:
            return {"type": "list", "schema": rule(element)}
        case dict():
            return {"type": "dict", "schema": {name: rule(inner) for name, inner in kind.items()}}
        case "customer":
            relation = {"resource": "customers", "field": "_id", "embeddable": True}
            return {"type": "objectid", "data_relation": relation}
        case "media":
            return {"type": "media"}
        case _:
            return {"type": kind, "nullable": True}


def mounted(app_of: Callable[[str], WSGIApplication]) -> WSGIApplication:
    def serve(environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        mount = MOUNT.fullmatch(environ["PATH_INFO"])
        if mount is None:
            start_response("404 Not Found", [("Content-Type", "text/plain")])
            return [b"the path must start with a database name\n"]
        environ["SCRIPT_NAME"], environ["PATH_INFO"] = mount.groups("/")
        return app_of(mount[1][1:])(environ, start_response)

    return serve


class DatabasePerMount(Mongo):  # type: ignore[misc]  # Eve has no type annotations.
    """Eve's own data layer, but with one connection pool for all databases."""

    def init_app(self, app: Eve) -> None:
        super().init_app(app)
        self.client = client(app.config["MONGO_URI"])

    def current_mongo_prefix(self, resource: str | None = None) -> str:
        return request.script_root.removeprefix("/")

    def pymongo(self, resource: str | None = None, prefix: str | None = None) -> SimpleNamespace:
        return SimpleNamespace(cx=self.client, db=self.client[self.current_mongo_prefix()])


class DatabaseOfApp(DatabasePerMount):
    """Knows its database outside a request too, as Eve needs to create indexes."""

    def current_mongo_prefix(self, resource: str | None = None) -> str:
        return str(self.app.config["MONGO_DBNAME"])


if __name__ == "__main__":
    main(*sys.argv[1:])
