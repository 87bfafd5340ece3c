import logging
import os
import signal
from pathlib import Path

import pytest
from distributed import Client, LocalCluster, WorkerPlugin


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local) as client,
    ):
        yield client


@pytest.fixture
def killed(client, run):
    """Kills the first worker that finishes a task, before the result is fetched.

    If the file "after" holds a pattern, it waits until some file matches that.
    """

    class KillOnce(WorkerPlugin):
        def __init__(self, mark):
            self.mark = mark

        def is_due(self):
            after = self.mark.with_name("after")
            return not after.exists() or any(self.mark.parent.glob(after.read_text()))

        def transition(self, key, start, finish, **details):
            if finish == "memory" and not self.mark.exists() and self.is_due():
                self.mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    mark = Path("killed").absolute()
    client.register_plugin(KillOnce(mark), name="kill")
    yield mark.exists
    client.wait_for_workers(2)
    client.unregister_worker_plugin("kill")
