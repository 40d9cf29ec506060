"""A wrk process that can be stopped and continued, and that ends with every request answered."""

import json
import os
import select
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from soak.stage import PATIENCE

from .call import Call
from .rig import ENVIRONMENT, WRK, Failure, Rig, Server

SCRIPT = Path(__file__).with_suffix(".lua").read_text()


@dataclass
class Wrk:
    process: subprocess.Popen[str]
    folder: Path

    def resume(self) -> None:
        self.process.send_signal(signal.SIGCONT)

    def stop(self) -> None:
        self.process.send_signal(signal.SIGSTOP)
        self.await_stop()

    def await_stop(self) -> None:
        # WNOWAIT leaves an exit for Popen to collect.
        if self.process.returncode is None:
            change = os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
            if change and change.si_code == os.CLD_STOPPED:
                return
        raise Failure(f"wrk ended early with status {self.process.wait()}")

    def ends_within(self, seconds: float) -> bool:
        """It prints nothing until it has no more to send and has all its answers."""
        assert self.process.stdout
        return bool(select.select([self.process.stdout], [], [], seconds)[0])

    def finish(self) -> None:
        """Has it send no more, and waits for the answers that are still due."""
        with (self.folder / "closed").open("r+b") as flag:
            flag.write(b"\1")
        if not self.ends_within(PATIENCE):
            # Its errors, if it has any, say more.
            self.answers()
            raise Failure(f"a request under load had no answer in {PATIENCE} s")

    def answers(self) -> int:
        """Ends the process. One error is a failure."""
        self.process.send_signal(signal.SIGINT)
        try:
            output, _ = self.process.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            raise Failure("wrk did not end") from None
        if "\nresult" not in output:
            raise Failure(f"wrk ended with status {self.process.returncode} and no result")
        answers, errors = map(int, output.rpartition("\nresult")[2].split())
        if errors or not answers:
            raise Failure(f"{errors} errors and {answers} answers under load")
        return answers


@contextmanager
def ready(
    rig: Rig, server: Server, calls: Sequence[Call], connections: int, repeats: bool
) -> Iterator[Wrk]:
    """Stopped just before it connects. It sends the calls in order, round and round or once."""
    script = f"local connections, repeats = {connections}, {json.dumps(repeats)}\n"
    # Its own clock runs on while it is stopped, so that must never be what ends it.
    command = [str(WRK), "-t1", f"-c{connections}", "-d24h", "-swrk.lua"]
    command += [f"http://127.0.0.1:{server.port}"]

    with tempfile.TemporaryDirectory(dir=rig.folder) as name:
        folder = Path(name)
        (folder / "wrk.lua").write_text(script + SCRIPT)
        (folder / "requests").write_bytes(b"\0".join(call.encoded(server.port) for call in calls))
        (folder / "closed").write_bytes(b"\0")
        with subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | ENVIRONMENT,
            stdout=subprocess.PIPE,
            text=True,
            # Or the shell's `fg` would continue every wrk at once.
            process_group=0,
        ) as process:
            try:
                wrk = Wrk(process, folder)
                wrk.await_stop()
                yield wrk
            finally:
                # A stopped process acts on no gentler signal.
                process.kill()
