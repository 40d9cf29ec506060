"""The collection of the `stream` row, its change streams, and the writes to it."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection

from soak.upstream import compact

from . import database
from .call import Call
from .data import Document
from .rig import Server

STREAMS = [
    {"uri": "all", "stages": []},
    {"uri": "own", "stages": [], "notify_when": {"fullDocument::owner": {"$var": "owner"}}},
]
ORDERS_EACH = 10
# An event shows its document as it is when read, so none may be written again soon.
FEWEST_ORDERS = 2_000


@dataclass(frozen=True)
class Feed:
    """Write n puts n into one order. The owners take turns, and the data does not grow."""

    # One for each owner.
    tokens: list[str]

    @property
    def orders(self) -> int:
        return max(ORDERS_EACH, FEWEST_ORDERS // len(self.tokens)) * len(self.tokens)

    def owner(self, serial: int) -> int:
        return serial % len(self.tokens)

    def order(self, serial: int) -> Document:
        """As that write leaves it."""
        number = serial % self.orders
        own = {"_id": f"order{number}", "owner": f"user{self.owner(serial)}", "serial": serial}
        return database.order(number) | own

    @contextmanager
    def seeded(self, restheart: Server) -> Iterator[str]:
        """The name of a new database, which is dropped afterwards."""
        with database.temporary("test") as fresh:
            with closing(restheart.connect()) as connection:
                for path, properties in {"": {}, "/orders": {"streams": STREAMS}}.items():
                    call = Call("PUT", f"/{fresh.name}{path}", self.tokens[0], compact(properties))
                    call.answer(connection)
            fresh.orders.insert_many(self.order(n) | {"serial": None} for n in range(self.orders))
            fresh.orders.create_index("owner")
            yield fresh.name

    def write(self, connection: HTTPConnection, base: str, serial: int) -> None:
        """As its owner."""
        path = f"{base}/orders/{self.order(serial)['_id']}"
        call = Call("PATCH", path, self.tokens[self.owner(serial)], compact({"serial": serial}))
        call.answer(connection)
