"""Tasks over a folder of Parquet files on a Dask cluster, one for each file.

Workers must see the input and output folders at the same paths.
"""

import concurrent.futures
import itertools
import logging
import os
import secrets
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from lowdim._core.arrays.rows import Array
from lowdim._core.errors import import_extra
from lowdim._core.running import machine, progress, threads
from lowdim._core.running.workers import limited
from lowdim.formats.source import Source

_PROCESS_BYTES = 2**30  # The memory that a local worker, or the command itself, is planned to take.
_TASKS_PER_THREAD = 4  # In flight. Dask spreads tasks evenly once there are more than 2 a thread.
_POLL_SECONDS = 2.0  # Between two questions to the scheduler about its workers.


@contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """A Dask client for an address or "local". A client, or None, is yielded as it is."""
    if scheduler is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    if not isinstance(scheduler, str | distributed.Client):
        raise TypeError(
            f"scheduler must be a Dask client, its address or 'local', got {scheduler!r:.80}"
        )
    with ExitStack() as stack:
        address = stack.enter_context(_local_cluster()) if scheduler == "local" else scheduler
        try:
            if isinstance(scheduler, str):
                scheduler = stack.enter_context(distributed.Client(address, set_as_default=False))
            yield scheduler
        except (distributed.KilledWorker, concurrent.futures.CancelledError) as error:
            raise OSError(f"the cluster could not finish the run: {error}") from error


@contextmanager
def _local_cluster() -> Iterator[Any]:
    """A worker of one thread for each CPU, or as many as the memory holds."""
    import dask.system
    import distributed.system

    memory = min(machine.memory_bytes(), distributed.system.MEMORY_LIMIT)
    n_workers = max(1, min(threads.count(), dask.system.CPU_COUNT, memory // _PROCESS_BYTES - 1))
    # Dask sets these in this process whenever it starts a worker. A library that is loaded while
    # they are set would keep to one thread for good.
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    restore = partial(_set_variables, {name: os.environ.get(name) for name in names})
    try:
        with distributed.LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            memory_limit=memory // n_workers,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        ) as local:
            restore()
            yield local
    finally:
        restore()


def _set_variables(values: dict[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def table_parts(table: Any) -> list[Any]:
    """The table of each file that has rows."""
    from lowdim.formats.columnar.parquet import ParquetTable

    if not isinstance(table, ParquetTable):
        raise ValueError("--scheduler needs a folder of Parquet files as its input")
    return table.parts()


def split(source: Any, rows: Array) -> Iterator[tuple[Source, Array]]:
    """A source for each file, with those of the sorted ``rows`` that are in it, counted from 0."""
    start = 0
    for table in table_parts(getattr(source, "table", None)):
        stop = start + table.count()
        yield source.over(table), rows[slice(*np.searchsorted(rows, [start, stop]))] - start
        start = stop


def results(
    client: Any, title: str, function: Callable[..., Any], tasks: Sequence[Any]
) -> Iterator[Any]:
    """The result for each task's arguments, in order. An error cancels the rest.

    Only a few tasks for each of the cluster's threads are in flight, so that results do not pile
    up. The function, and each argument that is the same object in all tasks, are sent once.
    """
    if not tasks:
        return
    shared = {at: each for at, each in enumerate(tasks[0]) if all(t[at] is each for t in tasks)}
    # A task, because data that is scattered would be lost with its worker.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        call = client.submit(_itself, partial(_call, function, shared), pure=False)
    unsent, name = enumerate(tasks), f"lowdim-{secrets.token_hex(16)}"
    futures: deque[Any] = deque()
    window, asked = 0, -_POLL_SECONDS
    try:
        with progress.stage(title, len(tasks)) as advance:
            for _ in tasks:
                if not window or time.monotonic() > asked + _POLL_SECONDS:  # Clusters may grow.
                    window = _TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
                    asked = time.monotonic()
                if batch := list(itertools.islice(unsent, max(0, window - len(futures)))):
                    futures += client.map(
                        limited,
                        [call] * len(batch),
                        [[x for at, x in enumerate(task) if at not in shared] for _, task in batch],
                        key=[(name, number) for number, _ in batch],
                    )
                yield result_of(futures[0])
                futures.popleft()
                advance(1)
    finally:
        client.cancel([*futures, call])


def result_of(future: Any) -> Any:
    """Wait for a task. Whenever the cluster is found to have no workers, say so."""
    client, had_workers = future.client, True
    while True:
        with suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)  # This returns the task's own error.
            break
        has_workers = bool(client.nthreads())
        if had_workers and not has_workers:
            address = client.scheduler.address
            progress.announce(
                f"waiting for workers: the scheduler at {address} has none. "
                f"Start one with `dask worker {address}`"
            )
        had_workers = has_workers
    return future.result()


def _itself(value: Any) -> Any:
    return value


def _call(function: Callable[..., Any], shared: dict[int, Any], own: list[Any]) -> Any:
    rest = iter(own)
    return function(
        *(shared[at] if at in shared else next(rest) for at in range(len(shared) + len(own)))
    )
