"""The orders and users of the `join` row, and the apps that serve them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from bson import ObjectId
from pymongo.database import Database

from . import database
from .backends import Backend
from .data import PRIVATE, REFERENCE, Document
from .database import ORDERS, order_id, owner_of

# Half of this caller's orders refer to another's users, which shows the filter on users.
OUTSIDER = "user1"


def eve_fields(**types: str) -> Document:
    return {name: {"type": kind} for name, kind in types.items()}


USER_FIELDS = ["account", "name", "email", *PRIVATE]
RELATION = {"resource": "users", "field": "_id", "embeddable": True}
EVE_ORDER = eve_fields(
    owner="string", status="string", total="number", description="string", items="list"
) | {REFERENCE: {"type": "objectid", "data_relation": RELATION}}
RESTIFY_ORDER = {
    "owner": "String",
    "status": "String",
    "total": "Number",
    "description": "String",
    "items": [{"_id": False, "sku": "String", "qty": "Number", "cost": "Number"}],
    REFERENCE: {"type": "ObjectId", "ref": "users"},
}
# By dialect, as `Backend::app` in tests/suite/support/backend.rs describes them.
APPS = {
    "eve": {
        "DOMAIN": {
            "orders": {"schema": EVE_ORDER},
            "users": {"schema": eve_fields(**dict.fromkeys(USER_FIELDS, "string"))},
        }
    },
    "restify": {
        "models": {
            "orders": {"schema": RESTIFY_ORDER},
            "users": {"schema": dict.fromkeys(USER_FIELDS, "String")},
        }
    },
}


@contextmanager
def seeded(backend: Backend) -> Iterator[Database[Document]]:
    """A new database, which is dropped afterwards."""
    with database.temporary("app") as fresh:
        fresh["_app"].insert_one({"json": json.dumps(APPS[backend.dialect])})
        fresh.users.insert_many(user(number) | backend.bookkeeping for number in range(ORDERS))
        database.fill(fresh, (order(number) | backend.bookkeeping for number in range(ORDERS)))
        yield fresh


def user(number: int) -> Document:
    return {
        "_id": ObjectId(order_id(number)),
        "account": owner_of(number),
        "name": f"Person {number}",
        "email": f"person{number}@bench.test",
        **{name: f"{name} of {number}" for name in PRIVATE},
    }


def assignee(number: int) -> int:
    """Each order of a list has another one."""
    return number + (owner_of(number) == OUTSIDER and number < ORDERS // 2)


def order(number: int) -> Document:
    return database.order(number) | {REFERENCE: ObjectId(order_id(assignee(number)))}


def reference(number: int, is_restricted: bool) -> Document:
    """The field of that order once it is joined, as its owner sees it."""
    person = user(assignee(number)) | {"_id": order_id(assignee(number))}
    if not is_restricted:
        return {REFERENCE: person}
    visible = {name: value for name, value in person.items() if name not in PRIVATE}
    return {REFERENCE: visible if person["account"] == owner_of(number) else None}
