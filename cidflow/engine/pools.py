"""A pool is a Dask client and whatever keeps its workers coming. The plain one is the user's."""

import math
from collections.abc import Sequence

from distributed import Client

from cidflow._errors import CidflowError
from cidflow.engine.driver import Driver


class Pool:
    """A cluster that somebody else starts and stops."""

    jobs_waiting = 0
    longest_slice = math.inf

    def __init__(self, client: Client) -> None:
        self.client = client
        self.spare_tasks = 0
        """Tasks to submit beyond the number of threads."""

    def tend(self, drivers: Sequence[Driver]) -> int:
        """Fit the workers to the work that is left. Returns the threads that can take work."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            threads = sum(self.client.nthreads().values())
        except (OSError, RuntimeError) as error:
            raise CidflowError(
                f"lost the connection to the Dask scheduler ({error}); "
                "run the sweep again to resume"
            ) from None
        self._supply(threads, sum(driver.unfinished for driver in drivers))
        return threads

    def close(self) -> None:
        """Stop whatever this pool started."""

    def _supply(self, threads: int, runs: int) -> None:
        # An adaptive cluster grows only while it sees tasks waiting.
        self.spare_tasks = 1 + threads // 4
