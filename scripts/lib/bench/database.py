"""The orders that the real backends serve."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager

from bson import ObjectId
from pymongo import MongoClient
from pymongo.database import Database

from .data import Document
from .rig import backend_port

VARIABLE = "DOCGATE_TEST_MONGODB"
OWNERS = 50
ORDERS_EACH = 20


@contextmanager
def temporary(kind: str) -> Iterator[Database[Document]]:
    """A new database, which is dropped afterwards. One of the kind `app` describes its own app."""
    backend_port(VARIABLE)
    name = f"docgate_{kind}_{secrets.token_hex(8)}"
    with MongoClient[Document](os.environ[VARIABLE]) as client:
        try:
            yield client[name]
        finally:
            client.drop_database(name)


@contextmanager
def seeded() -> Iterator[str]:
    """The name of a temporary database with the orders."""
    with temporary("test") as database:
        database.orders.insert_many(map(order, range(OWNERS * ORDERS_EACH)))
        database.orders.create_index("owner")
        # RESTHeart serves only what it has metadata for.
        ids = ["_properties", "_properties.orders"]
        database["_properties"].insert_many({"_id": id, "_etag": ObjectId()} for id in ids)
        yield database.name


def order(number: int) -> Document:
    """With fields from tests/servers/schema.json."""
    return {
        "owner": f"user{number % OWNERS}",
        "status": "open",
        "total": number,
        "description": "Wool socks, grey. " * 40,
        "items": [{"sku": f"SKU-{line}", "qty": 2, "cost": 14.5} for line in range(4)],
    }
