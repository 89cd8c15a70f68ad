"""Where replicates run: a local cluster made for the purpose, or the user's."""

import logging
import pickle
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.machinery import ModuleSpec
from typing import Any

from bayes_mrdd.support.errors import DataError, check_count, require_extra

# A process that compiles a model peaks at a little under this.
_BYTES_A_PROCESS = 2**30
# If so many kill their workers before any finishes, they are not bystanders.
_MOST_SUSPECTS = 20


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
        import cloudpickle

        with self._client(distributed) as (client, mend):

            def meanwhile() -> None:
                mend()
                waiting()

            run = partial(_as_finished, client, cloudpickle.dumps(job), meanwhile)
            suspects: list[Any] = []
            any_survived = False
            with closing(run(tasks)) as finished:
                for task, result in finished:
                    any_survived |= not isinstance(result, WorkerDied)
                    if not isinstance(result, WorkerDied):
                        yield task, result
                    elif any_survived or len(suspects) < _MOST_SUSPECTS:
                        suspects.append(task)
                    else:
                        yield from ((each, result) for each in [*suspects, task])
                        suspects.clear()
            # Dask blames all that a dead worker held, so each suspect is tried alone.
            for task in suspects:
                yield from run([task])

    @contextmanager
    def _client(self, distributed: Any) -> Iterator[tuple[Any, Callable[[], None]]]:
        """A client, and a function to call now and then that keeps local workers running."""
        if isinstance(self.scheduler, distributed.Client):
            yield self.scheduler, lambda: None
            return
        with ExitStack() as stack:
            address, mend = self.scheduler, lambda: None
            if address is None:
                stack.enter_context(_main_hidden())
                local = distributed.LocalCluster(
                    n_workers=self.workers or affordable_workers(),
                    # With an even share each, Dask would pause or kill workers that are compiling.
                    memory_limit=0,
                    threads_per_worker=1,
                    dashboard_address=None,
                    scheduler_kwargs={
                        "dashboard": False,
                        "dashboard_address": "127.0.0.1:0",
                        "allowed_failures": 1,
                    },
                    silence_logs=logging.CRITICAL,
                )
                address, mend = stack.enter_context(local), partial(_replace_lost_workers, local)
            try:
                client = distributed.Client(address, set_as_default=False)
            except (OSError, TypeError, ValueError) as error:
                raise DataError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from None
            yield stack.enter_context(client), mend


def _replace_lost_workers(local: Any) -> None:
    """Dask restarts a worker that dies, but gives up on one that dies just after it starts."""
    for name, nanny in list(local.workers.items()):
        if nanny.status.name in ("closed", "failed"):
            local.workers.pop(name, None)
    if len(local.workers) < len(local.worker_spec):
        local.scale(len(local.worker_spec))


def affordable_workers() -> int:
    """One a processor, as far as memory goes. Dask's figures heed a container's limits."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return max(1, min(CPU_COUNT, MEMORY_LIMIT // _BYTES_A_PROCESS - 1))


def _as_finished(
    client: Any, pickled: bytes, waiting: Callable[[], None], tasks: Sequence[Any]
) -> Generator[tuple[Any, Any], None, None]:
    import distributed

    # As a task and not as scattered data, the job outlives any one worker. It is unpickled within
    # that task, as a worker that fails to do so earlier just stops. Each run has a task of its own,
    # since Dask can blame it for a death, and would then fail all that follow.
    job = client.submit(pickle.loads, pickled, pure=False)
    pending = {
        client.submit(_call, job, _Sealed(task), pure=False, priority=-i): task
        for i, task in enumerate(tasks)
    }
    finished = distributed.as_completed(list(pending), loop=client.loop)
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
    except (ImportError, AttributeError) as error:
        raise DataError(
            f"The workers cannot load your functions ({error}). Install their module there."
        ) from None
    finally:
        future.release()


@contextmanager
def _main_hidden() -> Iterator[None]:
    """New processes would otherwise run the user's script again, unless it guards against that."""
    main = sys.modules["__main__"]
    kept, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = kept
