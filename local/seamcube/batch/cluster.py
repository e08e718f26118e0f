"""A run's tasks on the workers of a dask.distributed scheduler."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
from distributed import Client, KilledWorker, as_completed

from seamcube.batch.tasks import Tasks
from seamcube.errors import InputError
from seamcube.progress import Advance


class Cluster:
    def __init__(self, client: Client) -> None:
        self._client = client

    @property
    def threads(self) -> int:
        return max(sum(self._client.nthreads().values()), 1)

    def run(self, task: Callable, tasks: Tasks, items: Sequence[Any], advance: Advance) -> None:
        """`task(tasks, item)` for every item. The scheduler repeats those of a lost worker."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, unlike scattered data, can be made again after its worker is lost.
            shared = self._client.submit(cloudpickle.loads, cloudpickle.dumps(tasks), pure=False)
        futures = [self._client.submit(task, shared, item, pure=False) for item in items]
        try:
            for future in as_completed(futures, loop=self._client.loop):
                future.result()
                advance(1)
        except KilledWorker as error:
            raise InputError(
                "A tile killed one worker after another, most likely for want of memory. "
                "Repeat the command with a lower memory= (--memory); finished tiles are kept."
            ) from error
        finally:
            self._client.cancel(futures)


@contextmanager
def connected(address: str) -> Iterator[Cluster]:
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address} ({error}). Start one with `dask scheduler`, "
            "or leave scheduler= (--scheduler) out to run here."
        ) from error
    with client:
        yield Cluster(client)
