"""Shows that a case on a real backend serves or changes its caller's orders, and no others."""

import json
from contextlib import closing
from dataclasses import replace

from bson import ObjectId

from . import joined
from .call import Call
from .cases import Case
from .check import check_refusals, expect
from .data import Document
from .database import ORDERS_EACH, order_id, owner_of
from .rig import Failure, Rig, Server
from .tokens import CALLERS
from .traffic import Traffic

BOOKKEEPING = {"_created", "_updated", "_etag", "_links", "__v"}
# Orders of the first, the second and the last caller.
SAMPLES = [0, 1, CALLERS - 1]


def check_backend(rig: Rig, traffic: Traffic, case: Case, server: Server) -> None:
    enforces = case.contender != "direct"
    for number, call in zip(SAMPLES, traffic.calls(case, SAMPLES), strict=True):
        # First, since on Eve the owner's PATCH would outdate the stranger's If-Match.
        if enforces and case.operation != "list":
            check_stranger(traffic, server, call, number)
        with closing(server.connect()) as connection:
            answer = call.answer(connection)
        if case.operation == "patch":
            traffic.confirm([number], [call])
        elif case.operation == "read":
            expect("the order", json.loads(answer, object_hook=plain), stored(traffic, number))
        else:
            check_list(traffic, case, answer, number)
    if enforces:
        [call] = traffic.calls(case, SAMPLES[:1])
        before = stored(traffic, SAMPLES[0])
        check_refusals(rig, server, call, traffic.base(case))
        expect("the order after the refusals", stored(traffic, SAMPLES[0]), before)


def check_stranger(traffic: Traffic, server: Server, call: Call, number: int) -> None:
    before = stored(traffic, number)
    status, _ = replace(call, token=traffic.tokens[(number + 1) % CALLERS]).send_to(server)
    if status not in (403, 404):
        raise Failure(f"a stranger's {call.method} got {status}")
    expect("the order after a stranger's request", stored(traffic, number), before)


def check_list(traffic: Traffic, case: Case, answer: bytes, number: int) -> None:
    found = json.loads(answer, object_hook=plain)
    found = found[traffic.backend.items] if traffic.backend.items else found
    expect(f"the number of orders of {owner_of(number)}", len(found), ORDERS_EACH)
    for rank, order in enumerate(sorted(found, key=lambda order: order["total"])):
        own = number + rank * CALLERS
        wanted = stored(traffic, own)
        if case.join:
            wanted |= joined.reference(own, is_restricted=case.contender == "docgate")
        for name in sorted(order.keys() | wanted.keys()):
            expect(f"{name} of order {own}", order.get(name), wanted.get(name))


def plain(document: Document) -> object:
    """With ids as text, and without the backend's own fields."""
    return document.get("$oid") or {
        name: value for name, value in document.items() if name not in BOOKKEEPING
    }


def stored(traffic: Traffic, number: int) -> Document:
    by_id = {"_id": ObjectId(order_id(number))}
    [order] = traffic.database.orders.find(by_id, dict.fromkeys(BOOKKEEPING, 0))
    return order | {"_id": order_id(number)}
