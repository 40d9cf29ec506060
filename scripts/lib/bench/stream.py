"""One timed run of a change stream: many subscribers, and writes at a fixed rate."""

import asyncio
import gc
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from threading import Event

from soak.stage import PATIENCE
from websockets.exceptions import WebSocketException

from .cases import Case
from .feed import Feed
from .report import p99
from .results import Samples
from .rig import Failure, Rig, Server
from .subscribers import Subscriber, arrivals, is_implemented, listening

# So that a slow write does not hold up the next.
WRITERS = 16
WARM_UP_SECONDS = 3
# How long to go on listening after the last event, for any that should not come.
LINGER_SECONDS = 1
# RESTHeart 9.5 can lose its cursor if a socket comes or goes while it sends an event.
SETTLE_SECONDS = 1
PROBES = 20
POLL = 0.25


def measure(rig: Rig, case: Case, owners: int, seconds: int) -> Samples:
    """Samples by metric: `latency` in ms, `cpu` in µs, and the memory in MB."""
    feed = Feed(rig.signer.distinct(owners))
    with ExitStack() as stack:
        restheart = stack.enter_context(rig.contender(case.by("direct")))
        database = stack.enter_context(feed.seeded(restheart))
        server = stack.enter_context(rig.contender(case, database))
        run = Run(case, feed, server, f"/{database}" if case.contender == "direct" else "")
        try:
            return asyncio.run(run.measure(seconds))
        except WebSocketException as error:
            raise Failure(f"a subscriber could not connect: {error}") from None


@dataclass
class Run:
    case: Case
    feed: Feed
    server: Server
    # What comes before a collection's path.
    base: str

    async def measure(self, seconds: int) -> Samples:
        rate, server = self.case.rate, self.server
        subscribers = await self.subscribers()
        async with listening(server, subscribers):
            await asyncio.sleep(SETTLE_SECONDS)
            await self.probe(subscribers[0])
            serials = range((WARM_UP_SECONDS + seconds) * rate)
            timed = serials[WARM_UP_SECONDS * rate :]
            # Or collecting what the handshakes left would count as latency.
            gc.collect()
            start, before = time.perf_counter(), server.cpu_seconds()
            due = {serial: start + index / rate for index, serial in enumerate(serials)}
            resident = await self.write(due)
            await holds_within(
                PATIENCE, lambda: sum(len(each.events) for each in subscribers) >= len(serials)
            )
            after, peak = server.cpu_seconds(), server.megabytes("VmHWM")
            await asyncio.sleep(LINGER_SECONDS)

        came = arrivals(self.feed, subscribers, serials)
        latency = [(came[serial] - due[serial]) * 1e3 for serial in timed]
        samples: Samples = {
            "latency": latency,
            "p99": [p99(latency)],
            "sockets": [len(subscribers)],
        }
        if before and after and peak:
            third = len(timed) // 3
            samples["cpu"] = [(after - before) / len(serials) * 1e6]
            samples["memory"] = [peak]
            samples["first third"] = [max(resident[serial] for serial in timed[:third])]
            samples["last third"] = [max(resident[serial] for serial in timed[-third:])]
        return samples

    async def subscribers(self) -> list[Subscriber]:
        path, tokens = self.base + self.case.path, self.feed.tokens
        if self.case.contender == "docgate":
            return [Subscriber(path, token, owner) for owner, token in enumerate(tokens)]
        own = [
            Subscriber(f"{self.base}/orders/_streams/own?owner=user{owner}", token, owner)
            for owner, token in enumerate(tokens)
        ]
        if await is_implemented(self.server, own[0]):
            return own
        # A `$match` for each owner would queue their cursors for MongoDB's connections, and
        # flatter docgate. One socket for all is the least that the backend could take.
        return [Subscriber(path, tokens[0], None)]

    async def probe(self, first: Subscriber) -> None:
        """RESTHeart opens its cursor after the handshake, so writes until an event shows it has."""
        with closing(self.server.connect()) as connection:
            for attempt in range(1, PROBES + 1):
                # Negative, to differ from the run's own, and the first owner's.
                serial = -attempt * len(self.feed.tokens)
                self.feed.write(connection, self.base, serial)
                if await holds_within(PATIENCE / PROBES, partial(first.has_heard_of, serial)):
                    first.events.clear()
                    return
        raise Failure(f"the stream gave no event for {PROBES} writes")

    async def write(self, due: dict[int, float]) -> dict[int, float]:
        """Makes each write when it is due, and gives the server's resident MB at that time."""
        resident = {}
        deadline = max(due.values()) + PATIENCE
        stop = Event()

        def writer(serials: list[int]) -> None:
            with closing(self.server.connect()) as connection:
                for serial in serials:
                    if stop.wait(max(0, due[serial] - time.perf_counter())):
                        return
                    if time.perf_counter() > deadline:
                        raise Failure(f"the writes fell {PATIENCE} s behind")
                    self.feed.write(connection, self.base, serial)
                    resident[serial] = self.server.megabytes("VmRSS") or 0

        with ThreadPoolExecutor(WRITERS) as pool:
            shares = (pool.submit(writer, [*due][turn::WRITERS]) for turn in range(WRITERS))
            try:
                await asyncio.gather(*map(asyncio.wrap_future, shares))
            finally:
                stop.set()
        return resident


async def holds_within(seconds: float, holds: Callable[[], bool]) -> bool:
    deadline = time.perf_counter() + seconds
    while not holds() and time.perf_counter() < deadline:
        await asyncio.sleep(POLL)
    return holds()
