"""Worker processes that start from anywhere, a notebook included, and never outlive their parent."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from typing import Any


@contextmanager
def local_pool(workers: int, set_up: Callable[[], None] | None = None) -> Iterator[Executor]:
    """Processes that end with the block. Each calls `set_up` once, before its first task."""
    from loky import ProcessPoolExecutor

    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
    environment = {name: value for name, value in single.items() if workers > 1 and name not in os.environ}
    unfinished: set[Future[Any]] = set()

    class Pool(ProcessPoolExecutor):
        def submit(self, *arguments: Any) -> Future[Any]:
            unfinished.add(future := super().submit(*arguments))
            future.add_done_callback(unfinished.discard)
            return future  # type: ignore[no-any-return]

    pool = Pool(workers, initializer=_start_worker, initargs=(os.getpid(), set_up), env=environment)
    try:
        yield pool
    finally:
        # Idle workers get to tidy up after themselves; busy ones are not waited for.
        pool.shutdown(kill_workers=not all(future.done() for future in list(unfinished)))


def _start_worker(parent: int, set_up: Callable[[], None] | None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_exit_after, args=(parent,), daemon=True).start()
    if set_up is not None:
        set_up()


def _exit_after(parent: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(1)
