"""The orders that the real backends serve."""

import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bson import ObjectId
from pymongo import MongoClient
from pymongo.database import Database

from .backends import Backend
from .data import Document
from .rig import backend_port
from .tokens import CALLERS

VARIABLE = "DOCGATE_TEST_MONGODB"
ORDERS_EACH = 20
ORDERS = CALLERS * ORDERS_EACH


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
def seeded(backend: Backend) -> Iterator[Database[Document]]:
    """A temporary database with every caller's orders."""
    # These words choose Feathers on Koa, and an Express API that serves one document bare.
    with temporary("test_koa_plain") as database:
        # RESTHeart serves only what it has metadata for.
        ids = ["_properties", "_properties.orders"]
        database["_properties"].insert_many({"_id": id, "_etag": ObjectId()} for id in ids)
        fill(database, (order(number) | backend.bookkeeping for number in range(ORDERS)))
        yield database


def fill(database: Database[Document], orders: Iterable[Document]) -> None:
    database.orders.create_index("owner")
    database.orders.insert_many(orders)
    # Or MongoDB would write them to disk during some case's turn.
    database.client.admin.command("fsync")


def order_id(number: int) -> str:
    return f"{number + 1:024x}"


def owner_of(number: int) -> str:
    return f"user{number % CALLERS}"


def order(number: int) -> Document:
    """With fields from tests/servers/schema.json."""
    return {
        "_id": ObjectId(order_id(number)),
        "owner": owner_of(number),
        "status": "open",
        "total": number,
        "description": "Wool socks, grey. " * 40,
        "items": [{"sku": f"SKU-{line}", "qty": 2, "cost": 14.5} for line in range(4)],
    }
