"""The loop that hands out tasks, takes in their results and saves.

It runs in the caller's thread and does nothing slow itself, so it sees a signal at once. It opens
points in order and only as the workers need them, so memory does not grow with the study.

An exact point is one task. A simulated point is prepared, and then goes through *stages*, each with
a larger budget of events; without a target error there is just one. Within a stage, the replicas
advance in *turns* of a few seconds. When all have spent their share, the point is estimated, and
that decides whether another stage follows.
"""

import queue
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from qsmc.errors import InputError, Interrupted, QsmcError
from qsmc.models.base import Model
from qsmc.results.estimation import concluded, next_budget
from qsmc.results.result import Result
from qsmc.samplers.replica import method_named, share
from qsmc.study import memory, workers
from qsmc.study.checkpoints import Keeper
from qsmc.study.jobs import Job
from qsmc.study.points import Point
from qsmc.study.progress import Progress
from qsmc.study.workers import Assignment, Runner, Threads, Turn, TurnResult

TICK = 0.05
CHECKPOINT_TIMEOUT = 5.0
"""Seconds that a checkpoint waits for the turns under way. It can wait longer than a stop, since
the workers that have answered go on meanwhile."""


class Coordinator:
    """One pass over a keeper's points."""

    def __init__(
        self, keeper: Keeper, runner: Runner, check_stop: Callable[[], None], progress: bool | None
    ) -> None:
        self._keeper, self._runner, self._check_stop = keeper, runner, check_stop
        self._estimator = Threads(1)
        self._exact = deque(point for point in keeper.todo if point.settings is None)
        self._simulated = deque(point for point in keeper.todo if point.settings is not None)
        self._live: dict[Job, deque[int]] = {}
        """The open points, oldest first, each with the replicas that wait for a turn."""
        self._turns: set[Turn] = set()
        self._pending = self._solving = 0
        self._inbox: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._pause, self._halt = runner.flag(), runner.flag()
        """The first ends the turns that were given it, and the second the preparing of points."""
        self._growth = memory.Growth()
        self._stopping = False
        self._failed: Job | None = None
        budget = sum(map(self._budget, self._simulated))
        done = sum(map(keeper.events_done, self._simulated))
        self._progress = Progress(budget, done, len(keeper.todo), progress)

    def run(self) -> None:
        """Work until all is done, or save and raise."""
        try:
            try:
                self._work()
            except BaseException:
                self._stopping = True
                self._halt.set()
                self._pause_turns(self._runner.stop_timeout)
                raise
            finally:
                self._progress.close()
                self._keeper.close(self._live, self._progress.seconds_left(), self._failed)
        finally:
            self._estimator.close()

    def _work(self) -> None:
        while self._live or self._exact or self._simulated:
            self._check_stop()
            self._dispatch()
            self._handle_result()
            self._progress.show(sum(turn.made for turn in self._turns))
            if self._keeper.is_due():
                self._pause_turns(CHECKPOINT_TIMEOUT)
                self._check_stop()
                self._keeper.checkpoint(self._live, self._progress.seconds_left())

    def _pause_turns(self, timeout: float) -> None:
        """Ask the running turns to end, and wait up to `timeout` seconds for their replicas.

        Turns that start meanwhile get a new flag. One that ends too late goes into the next
        checkpoint.
        """
        old_pause, self._pause = self._pause, self._runner.flag()
        old_pause.set()
        deadline = time.monotonic() + timeout
        while self._keeper.keeps_states and time.monotonic() < deadline:
            if all(turn.pause is self._pause for turn in self._turns):
                return
            if not self._stopping:
                self._check_stop()
            self._handle_result()
            self._dispatch()

    def _dispatch(self) -> None:
        """Fill the runner's queue: with exact points, then turns, then newly opened points."""
        if self._stopping:
            return
        self._runner.poll()
        # Tasks wait in the runner's queue, so that workers are busy while this thread writes.
        room = 2 * self._runner.workers() + 2
        while self._pending < room and len(self._live) < 2 * room + 1:
            if self._exact and self._solving < self._runner.solvers():
                self._open(self._exact.popleft())
            elif job := next((job for job, waiting in self._live.items() if waiting), None):
                self._give_turn(job)
            elif self._simulated:
                self._open(self._simulated.popleft())
            else:
                return
        for job, waiting in self._live.items():
            while waiting and self._pending < room:
                self._give_turn(job)

    def _handle_result(self) -> None:
        """Process one task that has ended, or return after a `TICK` if none has."""
        try:
            handle = self._inbox.get(timeout=TICK)
        except queue.Empty:
            return
        handle()

    def _submit(self, job: Job, task: Callable[[Model], Any], then: Callable[..., None]) -> None:
        """Run a task, and then `then(job, its value, the time it ended)` in this thread."""
        runner, model = self._runner, job.shared
        if task == job.estimate:  # here, so that the estimates do not depend on the worker
            runner, model = self._estimator, job.point.model

        def handle(returned: Any, ended: float) -> None:
            self._pending -= 1
            self._turns.discard(task)  # type: ignore[arg-type]
            if self._stopping and not isinstance(returned, TurnResult):
                return
            if isinstance(returned, BaseException):
                self._failed = job if isinstance(returned, InputError | MemoryError) else None
                raise _named(returned, job.point) from None
            then(job, returned, ended)

        def done(returned: Any) -> None:
            self._inbox.put(partial(handle, returned, time.monotonic()))

        runner.submit(task, model, done, exact=job.point.settings is None)
        self._pending += 1

    def _open(self, point: Point) -> None:
        job = self._keeper.open(point)
        self._live[job] = deque()
        job.shared = self._runner.share(point.model)
        if point.settings is None:
            self._solving += 1
            self._submit(job, partial(workers.solve, options=point.options), self._solved)
        else:
            task = partial(workers.prepare, settings=point.settings, plan=job.plan, halt=self._halt)
            self._submit(job, task, self._prepared)

    def _solved(self, job: Job, result: Result, _: float) -> None:
        self._solving -= 1
        job.seconds = result.seconds or 0.0
        self._finish(job, result)

    def _prepared(self, job: Job, plan: Any, _: float) -> None:
        job.begin(plan)
        self._begin_stage(job)

    def _begin_stage(self, job: Job) -> None:
        self._live[job].extend(filter(job.is_due, job.numbers))
        self._end_stage_if_done(job)

    def _give_turn(self, job: Job) -> None:
        assert job.plan is not None and self._keeper.seed is not None
        waiting = self._live[job]
        numbers = [waiting.popleft() for _ in range(min(len(waiting), self._turn_size(job)))]
        turn = Turn(
            plan=job.plan,
            seed=self._keeper.seed,
            assignments=[Assignment(n, job.budget(n), job.replicas.get(n)) for n in numbers],
            pause=self._pause,
            workers=self._runner.workers(),
            precompile=self._runner.remote,
            keep_state=self._keeper.keeps_states or job.settings.target_error is not None,
        )
        self._submit(job, turn, partial(self._turn_ended, numbers))
        job.busy.update(numbers)
        self._turns.add(turn)

    def _turn_size(self, job: Job) -> int:
        """As many replicas as fill the engine's lanes, unless that would leave a worker idle."""
        points = len(self._simulated) + sum(each.plan is not None for each in self._live)
        turns = -(-max(1, self._runner.workers()) // points)
        lanes = method_named(job.settings.method).side_by_side(job.point.model)
        return max(1, min(lanes, len(job.numbers) // turns))

    def _turn_ended(
        self, numbers: list[int], job: Job, returned: TurnResult | None, ended: float
    ) -> None:
        job.busy.difference_update(numbers)
        if returned is None:  # they were paused before they began, and keep their place
            self._live[job].extendleft(reversed(numbers))
            return
        befores = [job.replicas.get(number) for number in numbers]
        job.replicas.update(zip(numbers, returned.replicas, strict=True))
        job.clock(ended - returned.seconds, ended)
        made = sum(after.unit.events for after in returned.replicas)
        made -= sum(before.unit.events for before in befores if before)
        self._progress.add(made, returned.seconds)
        if not self._stopping:
            for before, after in zip(befores, returned.replicas, strict=True):
                self._growth.check(job, before, after)
        self._live[job].extend(filter(job.is_due, numbers))
        self._end_stage_if_done(job)

    def _end_stage_if_done(self, job: Job) -> None:
        if job.busy or self._live[job] or self._stopping:
            return
        if job.is_whole:
            self._submit(job, job.estimate, self._estimated)
        else:
            self._finish(job, None)

    def _estimated(self, job: Job, result: Result, _: float) -> None:
        stage = next_budget(job.settings, job.stage, result)
        if stage is None:
            self._finish(job, concluded(result, job.settings))
        else:
            job.stage = stage
            self._begin_stage(job)

    def _finish(self, job: Job, result: Result | None) -> None:
        self._keeper.finish(job, result)
        del self._live[job]
        made = sum(job.replicas[n].unit.events for n in job.numbers if n in job.replicas)
        self._progress.end_point(self._budget(job.point) - made if job.point.settings else 0)

    def _budget(self, point: Point) -> int:
        assert point.settings is not None
        events, count = point.settings.events, point.settings.replicas
        return sum(share(events, count, number) for number in self._keeper.todo[point])


def _named(error: BaseException, point: Point) -> BaseException:
    """An error that is meant for the user, with the point that it came from."""
    if isinstance(error, MemoryError):
        return QsmcError(f"{point.label}: out of memory")
    if isinstance(error, QsmcError) and not isinstance(error, Interrupted):
        kind = InputError if isinstance(error, InputError) else QsmcError
        return kind(f"{point.label}: {error}")
    return error
