"""The orders and users of the `join` row, and the apps that serve them."""

import json
from collections.abc import Iterator
from contextlib import contextmanager

from bson import ObjectId

from . import database
from .data import PRIVATE, REFERENCE, Document
from .database import ORDERS_EACH, OWNERS

COUNT = OWNERS * ORDERS_EACH
# Half of this account's orders refer to another's users. It is checked, and never timed.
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
def seeded(dialect: str) -> Iterator[str]:
    """The name of a new database, which is dropped afterwards."""
    with database.temporary("app") as fresh:
        fresh["_app"].insert_one({"json": json.dumps(APPS[dialect])})
        fresh.users.insert_many(map(user, range(COUNT)))
        fresh.orders.insert_many(map(order, range(COUNT)))
        fresh.orders.create_index("owner")
        yield fresh.name


def user(number: int) -> Document:
    return {
        "_id": ObjectId(f"{number + 1:024x}"),
        "account": f"user{number % OWNERS}",
        "name": f"Person {number}",
        "email": f"person{number}@bench.test",
        **{name: f"{name} of {number}" for name in PRIVATE},
    }


def assignee(number: int) -> Document:
    """Each order of a list has another one."""
    is_foreign = database.order(number)["owner"] == OUTSIDER and number < COUNT // 2
    return user(number + is_foreign)


def order(number: int) -> Document:
    return database.order(number) | {REFERENCE: assignee(number)["_id"]}


def answer(account: str, is_restricted: bool) -> list[Document]:
    """The account's joined list, without the orders' ids and the backend's own fields."""

    def shown(person: Document) -> Document | None:
        person |= {"_id": str(person["_id"])}
        if not is_restricted:
            return person
        visible = {name: value for name, value in person.items() if name not in PRIVATE}
        return visible if person["account"] == account else None

    orders = (order(number) | {REFERENCE: shown(assignee(number))} for number in range(COUNT))
    return [each for each in orders if each["owner"] == account]
