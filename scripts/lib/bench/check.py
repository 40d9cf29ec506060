"""Shows that a contender does the work that it is about to be timed on."""

import json
from dataclasses import replace
from urllib.parse import parse_qs

from soak.stage import wait_until
from soak.upstream import matches

from .call import Call, static_calls
from .cases import FILTERED, LOOKED_UP, ORDER_PATH, Case
from .rig import Failure, Rig, Server
from .tokens import USER


def check(rig: Rig, case: Case) -> None:
    [call] = static_calls(case, [rig.signer.usual])
    with rig.contender(case) as server:
        check_static(rig, case, server, call)
        if case.contender in ("docgate", "HAProxy", "Envoy"):
            check_refusals(rig, server, call)


def check_static(rig: Rig, case: Case, server: Server, call: Call) -> None:
    journal = rig.folder / "seen.jsonl"
    journal.write_text("")
    status, answer = replace(call, more_headers={"X-Probe": "1"}).send_to(server)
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


def check_refusals(rig: Rig, server: Server, call: Call, base: str = "") -> None:
    attempts = {flaw: replace(call, token=token) for flaw, token in rig.signer.bad().items()}
    attempts["a path with no rule"] = replace(call, path=f"{base}/customers")
    for flaw, attempt in attempts.items():
        status, _ = attempt.send_to(server)
        if status not in (401, 403):
            raise Failure(f"{flaw} got {status}")


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise Failure(f"{what}: wanted {wanted!r:.300}, found {found!r:.300}")
