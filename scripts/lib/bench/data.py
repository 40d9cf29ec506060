"""The documents and the rules."""

from typing import Any

from .tokens import USER

Document = dict[str, Any]

HIDDEN = ["internalNotes", "margin"]
# The field of an order that refers to a user, and the hidden fields of a user.
REFERENCE = "assignee"
PRIVATE = ["phone", "passwordHash"]
OWN = {"owner": "@user._id"}
# For answers that are the same for every caller, and whose documents are tested.
OWN_ACCOUNT = {"owner": "@user.account"}
IN_MY_ACCOUNTS = {"owner": {"$in": "@lookup.myAccounts"}}
MY_ACCOUNTS = {
    "_id": "myAccounts",
    "from": "memberships",
    "where": {"user": "@user._id"},
    "select": "account",
    "cache_seconds": 3600,
}


def order(number: int, owner: str = USER) -> Document:
    """About 1 KB of JSON, with nesting, numbers and escapes."""
    return {
        "_id": {"$oid": f"{number:024x}"},
        "_etag": {"$oid": f"{number:024x}"[::-1]},
        "owner": owner,
        "status": "open",
        "placed": {"$date": 1_700_000_000_000 + number},
        "total": 149.95,
        "margin": 0.31,
        "paid": True,
        "coupon": None,
        "address": {"street": "12 Harbour Road", "city": "Bergen", "zip": "5003", "country": "NO"},
        "items": [
            {"sku": f"SKU-{number:05}-{line}", "name": "Wool socks, grey", "qty": 2, "price": 14.5}
            for line in range(6)
        ],
        "tags": ["gift", "express", "repeat"],
        "internalNotes": "Called twice about the delivery date; offer free shipping next time.",
        "comment": 'Leave it at the "back" door, behind the blue gate, if nobody answers.\n' * 2,
    }


def orders(count: int) -> list[Document]:
    """Every other one belongs to the callers' account."""
    return [order(number, "user1" if number % 2 else USER) for number in range(count)]


def new_order(kilobytes: int) -> Document:
    """A body to post. It claims another owner, which the stamp must replace."""
    document = order(0, "someone-else")
    del document["_id"], document["_etag"]
    return document | {"items": document["items"] * (1 + (kilobytes - 1) * 5 // 2)}


def memberships() -> list[Document]:
    """What a lookup finds: 20 accounts, of which one owns the orders."""
    accounts = [USER, *(f"{number:024x}" for number in range(19))]
    return [{"_id": number, "account": account} for number, account in enumerate(accounts)]


def masked(document: Document) -> Document:
    return {key: value for key, value in document.items() if key not in HIDDEN}


def acl(name: str, role: str, predicate: str, **mongo: object) -> Document:
    return {"_id": name, "roles": [role], "predicate": predicate, "mongo": mongo}


def reading(collection: str) -> str:
    return f"path-prefix('/{collection}') and method(GET)"


def distinct_rules(count: int) -> list[Document]:
    """Role n may read its own documents in collection n."""
    return [acl(f"r{n}", f"role{n}", reading(f"c{n}"), readFilter=OWN) for n in range(count)]


def distinct_cedar_rules(count: int) -> str:
    return "".join(
        f'permit (principal in Role::"role{n}", action == Action::"GET", '
        f'resource in Collection::"c{n}") when {{ resource.owner == principal }};\n'
        for n in range(count)
    )


def policy(count: int, prefix: str) -> Document:
    """The rules that the requests meet, among distinct ones that make up the count."""
    writable = ", ".join(new_order(1))
    posting = f"path('/orders') and method(POST) and bson-request-whitelist({writable})"
    orders, users = (f"{prefix}/{name}".removeprefix("/") for name in ("orders", "users"))
    colleagues = {
        "readFilter": {"account": "@user._id"},
        "projectResponse": dict.fromkeys(PRIVATE, 0),
    }
    rules = [
        acl("read", "user", reading(orders), readFilter=OWN),
        acl("users", "user", reading(users), **colleagues),
        acl("read-own", "user", reading("own"), readFilter=OWN),
        acl("read-shared", "user", reading("shared"), readFilter=IN_MY_ACCOUNTS),
        acl("patch", "user", f"path-prefix('/{orders}') and method(PATCH)", writeFilter=OWN),
        acl("post", "user", posting, mergeRequest=OWN),
        acl("mask", "user", reading("masked"), projectResponse=dict.fromkeys(HIDDEN, 0)),
        acl("mask-large", "user", reading("large"), projectResponse=dict.fromkeys(HIDDEN, 0)),
    ]
    mixed = {"role_Id": "user", "collection": "mixed", "action": "read"}
    permissions = [mixed | {"fields": list(masked(order(0)))}, mixed | {"conditions": OWN_ACCOUNT}]
    rules += distinct_rules(count - len(rules) - len(permissions))
    return {"acl": rules, "permissions": permissions, "lookups": [MY_ACCOUNTS]}
