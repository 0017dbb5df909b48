"""The keeper of a study that has no file."""

from collections.abc import Iterable

from qsmc.results import Result
from qsmc.study.jobs import Job
from qsmc.study.points import Point, Study, drawn_seed
from qsmc.study.sharding import share_of


class MemoryKeeper:
    """Starts every point afresh, and holds the results."""

    keeps_states = False

    def __init__(self, study: Study) -> None:
        self.seed: int | None = drawn_seed() if study.seed is None else study.seed
        self.todo = share_of(study.points, None)
        self._results: dict[Point, Result] = {}

    def results(self) -> list[Result]:
        """In the study's order."""
        return [self._results[point] for point in self.todo]

    def events_done(self, point: Point) -> int:
        return 0

    def open(self, point: Point) -> Job:
        return Job(point, self.todo[point])

    def finish(self, job: Job, result: Result | None) -> None:
        assert result is not None
        self._results[job.point] = result

    def is_due(self) -> bool:
        return False

    def checkpoint(self, live: Iterable[Job], seconds_left: float | None) -> None:
        """There is nowhere to save to."""

    def close(self, live: Iterable[Job], seconds_left: float | None, failed: Job | None) -> None:
        """There is nowhere to save to."""
