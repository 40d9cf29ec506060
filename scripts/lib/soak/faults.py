"""A full disk, a standard error that takes nothing, and a store that goes back."""

import fcntl
import json
import os
import resource
import shutil
import subprocess
import time
from contextlib import closing

from .stage import ORDERS_RULE, PATIENCE, STORE, Finding, Stage, ask, rule, wait_until
from .upstream import USERS, compact
from .witness import Witness


def full_disk(stage: Stage, seconds: int) -> list[Finding]:
    """No file can grow for a while. The limit falls within a line of the log."""
    stage.start_gateway([ORDERS_RULE])
    witness, log = Witness(stage, [ORDERS_RULE]), stage.folder / "decisions.log"
    before = resource.prlimit(stage.gateway.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(stage.gateway.pid, resource.RLIMIT_FSIZE, (100, before[1]))
    time.sleep(seconds)
    resource.prlimit(stage.gateway.pid, resource.RLIMIT_FSIZE, before)
    size = log.stat().st_size
    wait_until("the log grows again", lambda: log.stat().st_size > size + 1000)
    served, dropped = witness.finish("full disk"), stage.metric("log_dropped_lines_total")
    stopped = stops(stage, "full disk")
    broken = sum(not is_json(line) for line in log.read_text().splitlines())
    text = f"full disk: {dropped} log lines dropped and counted, {broken} broken"
    return [served, Finding(dropped > 0 and not broken, text), stopped]


def broken_stderr(stage: Stage, seconds: int, closed: bool) -> list[Finding]:
    name = f"{'closed' if closed else 'blocked'} stderr"
    reader, writer = os.pipe()
    stage.callback(os.close, writer)
    # The smallest, so that the messages of a few reloads fill it.
    size = fcntl.fcntl(writer, fcntl.F_SETPIPE_SZ, 1)
    stage.start_gateway([ORDERS_RULE], pipe=(reader, writer))
    if closed:
        os.close(reader)
    else:
        stage.callback(os.close, reader)
        filler = stage.enter_context(
            subprocess.Popen(["head", "-c", str(size), "/dev/zero"], stdout=writer)
        )
        stage.callback(filler.kill)
    witness = Witness(stage, [ORDERS_RULE])
    time.sleep(seconds)
    return [witness.finish(name), stops(stage, name)]


def restored_store(stage: Stage, seconds: int) -> list[Finding]:
    """A stored grant is revoked, and a backup that still has it is then put in place."""
    stage.start_gateway([ORDERS_RULE], STORE)
    store, backup = stage.folder / "policy.db", stage.folder / "backup.db"
    admin = [
        "--url",
        f"http://127.0.0.1:{stage.admin_port}",
        "--token",
        stage.key.sign("operator", "root"),
    ]

    def manage(*command: str) -> None:
        arguments = [str(stage.binary), *command, *admin]
        subprocess.run(arguments, cwd=stage.folder, check=True, stdout=subprocess.DEVNULL)

    def put(rules: list[object]) -> None:
        (stage.folder / "stored.json").write_bytes(compact({"acl": rules}))
        manage("import", "stored.json", "--replace", "--allow-unknown-roles")

    def reports() -> int:
        with closing(stage.connect()) as connection:
            return ask(connection, "/reports", stage.key.tokens[USERS[0]])[0]

    put([rule("/reports", {})])
    granted = reports()
    shutil.copy(store, backup)
    put([])
    witness = Witness(stage, [ORDERS_RULE])
    backup.rename(store)
    wait_until("the alert is raised", lambda: stage.metric("store_rolled_back") == 1)
    statuses, end = {reports()}, time.monotonic() + seconds
    while time.monotonic() < end:
        statuses.add(reports())
        time.sleep(0.05)
    manage("store", "repair")
    wait_until("the alert ends", lambda: stage.metric("store_rolled_back") == 0)
    statuses.add(reports())
    put([rule("/reports", {})])
    text = f"restored store: the revoked path got {sorted(statuses)}, and changes apply again"
    return [
        witness.finish("restored store"),
        Finding(granted == reports() == 200 and statuses == {403}, text),
    ]


def stops(stage: Stage, name: str) -> Finding:
    stage.gateway.terminate()
    code = stage.gateway.wait(PATIENCE)
    return Finding(code == 0, f"{name}: exit code {code} on SIGTERM")


def is_json(line: str) -> bool:
    try:
        json.loads(line)
    except ValueError:
        return False
    return True
