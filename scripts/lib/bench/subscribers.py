"""WebSockets that note each event and when it came, and the check that each got just its own."""

import asyncio
import json
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from soak.stage import PATIENCE
from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from .check import expect
from .feed import Feed
from .rig import Failure, Server


class Event(NamedTuple):
    time: float
    # Parsed only after the run, so that it delays no other event.
    text: str | bytes

    @property
    def serial(self) -> object:
        return json.loads(self.text).get("fullDocument", {}).get("serial")


@dataclass
class Subscriber:
    path: str
    token: str
    # Whose events it must get. None is everyone's.
    owner: int | None
    events: list[Event] = field(default_factory=list)

    def connect(self, server: Server) -> connect:
        return connect(
            f"ws://127.0.0.1:{server.port}{self.path}",
            additional_headers={"Authorization": f"Bearer {self.token}"},
            # Naming the host rules out redirects to another.
            host="127.0.0.1",
            proxy=None,
            compression=None,
            ping_interval=None,
            open_timeout=PATIENCE,
            close_timeout=1,
        )

    def has_heard_of(self, serial: int) -> bool:
        return any(event.serial == serial for event in self.events)

    async def listen(self, socket: ClientConnection) -> None:
        with suppress(ConnectionClosed):
            async for text in socket:
                self.events.append(Event(time.perf_counter(), text))


async def is_implemented(server: Server, subscriber: Subscriber) -> bool:
    try:
        async with subscriber.connect(server):
            return True
    except InvalidStatus as refusal:
        if refusal.response.status_code == 501:
            return False
        raise


@asynccontextmanager
async def listening(server: Server, subscribers: list[Subscriber]) -> AsyncIterator[None]:
    """A socket that the server closes meanwhile is a failure."""
    sockets, listeners = [], []
    try:
        for subscriber in subscribers:
            sockets.append(await subscriber.connect(server))
            listeners.append(asyncio.create_task(subscriber.listen(sockets[-1])))
        yield
    finally:
        closed = [socket for socket in sockets if socket.close_code is not None]
        await asyncio.gather(*(socket.close() for socket in sockets))
        await asyncio.gather(*listeners)
        # In place of any other failure, which it would explain.
        if closed:
            reason = f"{closed[0].close_code} {closed[0].close_reason}"
            raise Failure(f"the server closed {len(closed)} of {len(sockets)} sockets: {reason}")


def arrivals(feed: Feed, subscribers: list[Subscriber], serials: range) -> dict[int, float]:
    """When each write's event came. One that is missing, repeated or another's is a failure."""
    times = {}
    for subscriber in subscribers:
        owner = subscriber.owner
        wanted = Counter[object](n for n in serials if owner in (None, feed.owner(n)))
        found = Counter(event.serial for event in subscriber.events)
        name = "the only subscriber" if owner is None else f"user{owner}"
        expect(f"the writes that {name} should not have heard of", [*found - wanted], [])
        expect(f"the writes that {name} did not hear of", [*wanted - found], [])
        for event in subscriber.events:
            change = json.loads(event.text)
            order = change["fullDocument"]
            order.pop("_etag", None)
            expect(f"the kind of an event for {name}", change["operationType"], "update")
            expect(f"an order for {name}", order, feed.order(order["serial"]))
            times[order["serial"]] = event.time
    return times
