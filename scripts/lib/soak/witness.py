"""Checks, for as long as a fault lasts, that revocations apply and a bystander is served."""

import itertools
import json
import threading
import time
from contextlib import closing
from http.client import HTTPException

from .stage import Finding, Stage, ask, rule, wait_until
from .upstream import ORDERS, USERS, without_secret

BYSTANDER = USERS[-1]
TARGET_SECONDS = 5


class Witness(threading.Thread):
    """Grants and revokes /notices in turn, and lists the bystander's orders in between."""

    def __init__(self, stage: Stage, rules: list[object]) -> None:
        super().__init__(daemon=True)
        self.stage, self.rules = stage, rules
        self.stopping = threading.Event()
        self.revocations: list[float] = []
        self.answers: list[float] = []
        self.failure = ""
        self.start()

    def get(self, path: str) -> tuple[int, bytes]:
        """On a new connection, which has to be admitted."""
        start = time.monotonic()
        with closing(self.stage.connect()) as connection:
            answer = ask(connection, path, self.stage.key.tokens[BYSTANDER])
        self.answers.append(time.monotonic() - start)
        return answer

    def notices_status(self) -> int:
        status, orders = self.get("/orders")
        own = [without_secret(order) for order in ORDERS if order["owner"] == BYSTANDER]
        if status != 200 or json.loads(orders) != own:
            raise ValueError(f"the list was {status} {orders[:200]!r}")
        return self.get("/notices")[0]

    def change(self, more_rules: list[object], status: int) -> float:
        start = time.monotonic()
        self.stage.write_policy(self.rules + more_rules)
        wait_until(f"/notices is {status}", lambda: self.notices_status() == status)
        return time.monotonic() - start

    def run(self) -> None:
        try:
            for turn in itertools.count():
                if turn and self.stopping.is_set():
                    return
                self.change([rule("/notices", {})], 200)
                self.revocations.append(self.change([], 403))
        except (OSError, HTTPException, ValueError) as error:
            self.failure = repr(error)

    def finish(self, name: str) -> Finding:
        self.stopping.set()
        self.join()
        if self.failure:
            return Finding(False, f"{name}: {self.failure}")
        revocation, answer = max(self.revocations), max(self.answers)
        return Finding(
            max(revocation, answer) <= TARGET_SECONDS,
            f"{name}: {len(self.revocations)} revocations within {revocation:.1f} s, "
            f"{len(self.answers)} answers within {answer:.2f} s",
        )
