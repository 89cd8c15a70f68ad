"""Where replicates run: a local cluster made for the purpose, or the user's."""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from bayes_mrdd.bayes.settings import available_cores
from bayes_mrdd.errors import DataError, check_count, require_extra


class WorkerDied(Exception):
    """A task brought down every worker that tried it."""


@dataclass(frozen=True)
class Cluster:
    """`scheduler` is an address or a Dask client. Without it, there are local `workers`."""

    workers: int | None
    scheduler: Any

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers, 1)
            if self.scheduler is not None:
                raise DataError("Give workers= for a local cluster, or scheduler=; not both.")

    def map(
        self, job: Callable[[Any], Any], tasks: Sequence[Any], waiting: Callable[[], None]
    ) -> Iterator[tuple[Any, Any]]:
        """Each task with its result, or with a `WorkerDied`, as it finishes."""
        distributed = require_extra("distributed", "dask", "A simulation study")
        with self._client(distributed) as client:
            # As a task and not as scattered data, the job outlives any one worker.
            shared = client.submit(_Sealed(job).open, pure=False)
            sealed = [_Sealed(task) for task in tasks]
            futures = [
                client.submit(_call, shared, task, pure=False, priority=-i)
                for i, task in enumerate(sealed)
            ]
            pending = dict(zip(futures, tasks, strict=True))
            finished = distributed.as_completed(futures, loop=client.loop)
            del futures
            try:
                while pending:
                    with finished.thread_condition:
                        finished.thread_condition.wait_for(finished.has_ready, 1)
                    for future in finished.next_batch(block=False):
                        yield pending.pop(future), _result(future, distributed)
                    waiting()
            finally:
                if pending and client.status == "running":
                    client.cancel(list(pending))

    @contextmanager
    def _client(self, distributed: Any) -> Iterator[Any]:
        if isinstance(self.scheduler, distributed.Client):
            yield self.scheduler
            return
        with ExitStack() as stack:
            address = self.scheduler
            if address is None:
                stack.enter_context(_main_hidden())
                local = distributed.LocalCluster(
                    n_workers=self.workers or available_cores(),
                    threads_per_worker=1,
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
                address = stack.enter_context(local)
            try:
                client = distributed.Client(address, set_as_default=False)
            except (OSError, TypeError, ValueError) as error:
                raise DataError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None
            yield stack.enter_context(client)


class _Sealed:
    """Keeps Dask from searching a value for tasks of its own."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def open(self) -> Any:
        return self._value


def _call(job: Callable[[Any], Any], task: _Sealed) -> Any:
    return job(task.open())


def _result(future: Any, distributed: Any) -> Any:
    try:
        return future.result()
    except distributed.KilledWorker:
        return WorkerDied("It brought down each worker that tried it, perhaps for lack of memory.")
    finally:
        future.release()


@contextmanager
def _main_hidden() -> Iterator[None]:
    """New processes would otherwise run the user's script again, unless it guards against that."""
    main = vars(sys.modules["__main__"])
    kept: dict[str, Any] = {name: main[name] for name in ("__file__", "__spec__") if name in main}
    main.update(dict.fromkeys(kept))
    try:
        yield
    finally:
        main.update(kept)
