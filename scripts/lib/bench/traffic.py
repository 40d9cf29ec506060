"""The requests to a real backend. Each comes from the next caller, for that caller's own orders."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from urllib.parse import urlencode

from bson import ObjectId
from pymongo.database import Database
from soak.upstream import compact

from .backends import Backend
from .call import Call
from .cases import Case
from .data import Document
from .database import ORDERS, order_id, owner_of
from .rig import Failure
from .tokens import CALLERS


@dataclass
class Traffic:
    backend: Backend
    database: Database[Document]
    tokens: list[str]
    # The order of the next request. All cases share it, so none reads what another just has.
    position: int = 0
    # So that no PATCH writes a value that its order has had.
    serials: Iterator[int] = field(default_factory=itertools.count)

    def base(self, case: Case) -> str:
        """What comes before a collection's name."""
        mount = "" if case.contender == "docgate" else f"/{self.database.name}"
        return mount + self.backend.prefix

    def upcoming(self, case: Case, count: int) -> list[Call]:
        return self.calls(case, self.numbers(count))

    def advance(self, case: Case, answered: list[Call]) -> None:
        """Past the upcoming calls that were sent. Each PATCH among them must be stored."""
        numbers = self.numbers(len(answered))
        self.position += len(answered)
        if case.operation == "patch":
            self.confirm(numbers, answered)

    def confirm(self, numbers: list[int], patches: list[Call]) -> None:
        for status, call in zip(self.stored(numbers, "status"), patches, strict=True):
            if compact({"status": status}) != call.body:
                raise Failure(f"PATCH {call.path} was answered, but left the status {status!r}")

    def numbers(self, count: int) -> list[int]:
        return [(self.position + step) % ORDERS for step in range(count)]

    def calls(self, case: Case, numbers: list[int]) -> list[Call]:
        """One from the owner of each of these orders."""
        collection = f"{self.base(case)}/orders"
        if case.operation == "list":
            return [self.listing(case, collection, number) for number in numbers]
        targets = [(f"{collection}/{order_id(n)}", self.tokens[n % CALLERS]) for n in numbers]
        if case.operation == "read":
            return [Call("GET", path, token) for path, token in targets]
        conditions: list[dict[str, str]] = [{}] * len(numbers)
        if self.backend.needs_if_match:
            conditions = [{"If-Match": f'"{etag}"'} for etag in self.stored(numbers, "_etag")]
        return [
            Call("PATCH", path, token, compact({"status": f"step {next(self.serials)}"}), condition)
            for (path, token), condition in zip(targets, conditions, strict=True)
        ]

    def listing(self, case: Case, path: str, number: int) -> Call:
        query, headers = dict([case.join] if case.join else []), {}
        if case.contender == "direct":
            own = {"owner": owner_of(number)}
            if name := self.backend.filter_header:
                headers[name] = compact(own).decode()
            elif name := self.backend.filter_parameter:
                query[name] = compact(own).decode()
            else:
                query |= own
        path += f"?{urlencode(query)}" if query else ""
        return Call("GET", path, self.tokens[number % CALLERS], None, headers)

    def stored(self, numbers: list[int], name: str) -> list[object]:
        """That field of each order, from MongoDB."""
        ids = [ObjectId(order_id(number)) for number in numbers]
        found = self.database.orders.find({"_id": {"$in": ids}}, [name])
        values = {each["_id"]: each[name] for each in found}
        return [values[id] for id in ids]
