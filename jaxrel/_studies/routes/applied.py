"""The route of a user's function of the data. The fits that it asks for are made first, as a study makes its own."""

import functools
from collections.abc import Callable, Iterator

from jaxrel._inference.classical.found_before import Fitting
from jaxrel._studies.prepared import Known
from jaxrel._studies.program import Estimation, Scored, Simulated, Task
from jaxrel._studies.routes.attempts import Attempt, Compiling, Programs, Route, Setting
from jaxrel._studies.routes.searches import Searches


class FitsFirst:
    """``finish`` is the task that runs the function. It makes for itself any fit that needs only one search."""

    def __init__(self, fits: list[Fitting], finish: Task, setting: Setting) -> None:
        def searches(fit: Fitting) -> Searches | None:
            found = None if fit.model.hints.well_behaved else Searches(fit.model, fit.criterion, finish, setting)
            return found if found and found.starts > 1 else None

        self.finish, self._setting, self._searches = finish, setting, list(map(searches, fits))
        self.is_needed = any(self._searches)

    def first_tasks(self) -> list[Compiling]:
        test = self._setting.example._replace(
            known=Known(optima=[own.blank if own else None for own in self._searches])
        )
        return [*(task for own in self._searches if own for task in own.first_tasks()), (self.finish, test)]

    def warm_up(self) -> list[Callable[[], object]]:
        return [job for own in self._searches if own for job in own.warm_up()]

    @functools.cached_property
    def _attempts(self) -> list[list[Attempt]]:
        return [own.attempts(lambda: self._setting.pilot().whole_data) if own else [] for own in self._searches]

    def attempt(self) -> Attempt:
        """Making it lays the tables."""
        pairs = list(zip(self._searches, self._attempts, strict=True))

        def run(programs: Programs, tests: Simulated) -> Scored:
            optima = [own.settled(tries, tests.whole_data, programs) if own else None for own, tries in pairs]
            return programs(self.finish, tests._replace(known=Known(optima=optima)))

        return Attempt(run, self.finish)


class AppliedRoute(Route):
    def __init__(self, task: Estimation, setting: Setting, fits: FitsFirst) -> None:
        super().__init__(task, setting)
        self._fits = fits

    def first_tasks(self) -> list[Compiling]:
        return self._fits.first_tasks()

    def warm_up(self) -> list[Callable[[], object]]:
        return self._fits.warm_up()

    def _attempts(self) -> Iterator[Attempt]:
        yield self._fits.attempt()
