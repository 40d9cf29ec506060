"""Shows that a contender does the work that it is about to be timed on."""

import json
from contextlib import closing
from urllib.parse import parse_qs

from soak.stage import ask, wait_until
from soak.upstream import matches

from . import joined
from .call import Call, call_of
from .cases import FILTERED, LOOKED_UP, ORDER_PATH, Case
from .data import REFERENCE, Document
from .database import ORDERS_EACH
from .rig import Failure, Rig, Server
from .tokens import USER

BOOKKEEPING = {"_created", "_updated", "_etag", "_links", "__v"}


def check(rig: Rig, case: Case) -> None:
    call = call_of(rig, case)
    with rig.contender(case) as server:
        if case.join:
            check_join(rig, case, server, call)
        elif case.backend:
            check_backend(server, call)
        else:
            check_static(rig, case, server, call)
        if case.contender in ("docgate", "HAProxy", "Envoy"):
            check_refusals(rig, server, call)


def listed(server: Server, path: str, token: str) -> list[Document]:
    with closing(server.connect()) as connection:
        status, answer = ask(connection, path, token)
    expect("the status", status, 200)
    found = json.loads(answer, object_hook=without_bookkeeping)
    return list(found if isinstance(found, list) else found["_items"])


def without_bookkeeping(document: Document) -> Document:
    return {name: value for name, value in document.items() if name not in BOOKKEEPING}


def check_backend(server: Server, call: Call) -> None:
    owners = [each["owner"] for each in listed(server, call.path, call.token)]
    expect("the owners", owners, [USER] * ORDERS_EACH)


def check_join(rig: Rig, case: Case, server: Server, call: Call) -> None:
    """The timed callers may read all the users that they join, so another shows the filter."""
    enforces = case.contender == "docgate"
    for account in [USER, joined.OUTSIDER] if enforces else [USER]:
        found = listed(server, call.path, rig.signer.sign(account=account))
        found.sort(key=lambda order: order["total"])
        expect("the number of orders", len(found), ORDERS_EACH)
        for order, wanted in zip(found, joined.answer(account, enforces), strict=True):
            del order["_id"]
            expect(f"a user joined for {account}", order.get(REFERENCE), wanted[REFERENCE])
            expect(f"an order of {account}", order, wanted)


def check_static(rig: Rig, case: Case, server: Server, call: Call) -> None:
    journal = rig.folder / "seen.jsonl"
    journal.write_text("")
    with closing(server.connect()) as connection:
        connection.request(call.method, call.path, call.body, call.headers() | {"X-Probe": "1"})
        response = connection.getresponse()
        status, answer = response.status, response.read()
    expect("the status", status, 201 if case.body else 200)
    expect("the answer", json.loads(answer or "null"), case.answer)

    wait_until("the upstream logs the request", journal.read_text)
    seen = json.loads(journal.read_text())
    enforces = case.contender == "docgate"
    if case.body:
        stamp = {"owner": USER} if enforces else {}
        expect("the body that the upstream got", json.loads(seen["body"]), case.body | stamp)
    if enforces and case.path in (ORDER_PATH, FILTERED.path, LOOKED_UP.path):
        filters = {"$and": [json.loads(text) for text in parse_qs(seen["query"]).get("filter", [])]}
        selected = [owner for owner in (USER, "user1") if matches({"owner": owner}, filters)]
        expect("the owners that the upstream was asked for", selected, [USER])


def check_refusals(rig: Rig, server: Server, call: Call) -> None:
    attempts = {flaw: (call.path, token) for flaw, token in rig.signer.bad().items()}
    attempts["a path with no rule"] = ("/customers", call.token)
    for flaw, (path, token) in attempts.items():
        with closing(server.connect()) as connection:
            status, _ = ask(connection, path, token, call.body)
        if status not in (401, 403):
            raise Failure(f"{flaw} got {status}")


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what}: wanted {wanted!r:.300}, found {found!r:.300}")
