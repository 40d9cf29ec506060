"""The request that a case sends."""

from dataclasses import dataclass
from urllib.parse import urlencode

from soak.upstream import compact

from .cases import Case
from .rig import Rig
from .tokens import USER


@dataclass
class Call:
    path: str
    token: str
    body: bytes | None

    @property
    def method(self) -> str:
        return "POST" if self.body else "GET"

    def headers(self) -> dict[str, str]:
        content = {"Content-Type": "application/json"} if self.body else {}
        return {"Authorization": f"Bearer {self.token}", **content}


def call_of(rig: Rig, case: Case) -> Call:
    path, query = case.path, dict([case.join] if case.join else [])
    if case.backend and case.contender == "direct":
        query[case.backend.filter_parameter] = compact({"owner": USER}).decode()
        path = f"/{rig.databases[case.work]}{path}"
    if query:
        path += f"?{urlencode(query)}"
    return Call(path, rig.signer.usual, compact(case.body) if case.body else None)
