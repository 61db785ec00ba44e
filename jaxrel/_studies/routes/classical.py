"""Routes for a classical estimator whose searches share a queue."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxrel._core.arrays import Data, leading_size
from jaxrel._core.status import Status
from jaxrel._inference.classical.bootstrap import Refitted
from jaxrel._studies.calls import joined, taken
from jaxrel._studies.prepared import Known
from jaxrel._studies.program import Estimation, Scored, Simulated
from jaxrel._studies.routes.attempts import PILOT, Attempt, Compiling, Programs, Route, Setting
from jaxrel._studies.routes.searches import Searches
from jaxrel._studies.routes.stages import Finishing, Resampling

_RESAMPLED_FITS = 32
"""The pilot of a bootstrap is drawn from this many of the fits of the cell's pilot."""


class SearchRoute(Route):
    def __init__(self, task: Estimation, setting: Setting, searches: Searches, finish: Finishing) -> None:
        super().__init__(task, setting)
        self._searches, self._finish = searches, finish

    def first_tasks(self) -> list[Compiling]:
        test = self.setting.example._replace(known=Known(self._searches.blank))
        return [*self._searches.first_tasks(), (self._finish, test)]

    def warm_up(self) -> list[Callable[[], object]]:
        return self._searches.warm_up()

    def _attempts(self) -> Iterator[Attempt]:
        for search in self._searches.attempts(lambda: self.setting.pilot().whole_data):
            yield Attempt(functools.partial(self._finished, search), self._finish)

    def _finished(self, search: Attempt, programs: Programs, tests: Simulated) -> Scored:
        optimum, rough = search.run(programs, tests.whole_data)
        return programs(self._finish, tests._replace(known=Known(optimum)))._replace(rough=rough)


class BootstrapRoute(SearchRoute):
    """The resamples of all replicates are further samples of one model, and have a table of their own."""

    def first_tasks(self) -> list[Compiling]:
        return self._searches.first_tasks()

    def _attempts(self) -> Iterator[Attempt]:
        searches, (caller, _, pilot, _, uses) = self._searches, self.setting
        resampling = Resampling.of(self.task)
        with caller.sized():
            together, resamples = resampling.width, resampling.estimator.resamples
        outer, inner = Programs(caller, together, uses), Programs(caller, together * resamples, uses * resamples)
        for_tests = searches.attempts(lambda: pilot().whole_data)

        def fitted(tests: Simulated) -> Simulated:
            return tests._replace(known=Known(searches.settled(for_tests, tests.whole_data)))

        def resampled_pilot() -> Data:
            tests = fitted(pilot())
            assert tests.known.optimum
            if not (good := np.flatnonzero(tests.known.optimum.code == Status.OK)[:_RESAMPLED_FITS]).size:
                return None
            drawn = jax.device_get(outer(resampling, taken(tests, good)))
            return _flattened(jax.tree.map(lambda leaf: leaf[:, : PILOT // good.size].swapaxes(0, 1), drawn))

        for_resamples = searches.attempts(resampled_pilot)

        def finished(tests: Simulated) -> Scored:
            drawn = jax.device_get(outer(resampling, tests))
            found = searches.settled(for_resamples, _flattened(drawn), inner)
            refits = Refitted(drawn, jax.tree.map(lambda leaf: leaf.reshape(-1, resamples, *leaf.shape[1:]), found))
            return jax.device_get(outer(self._finish, tests._replace(known=tests.known._replace(refits=refits))))

        def run(_: Programs, given: Simulated) -> Scored:
            tests = fitted(jax.device_get(given))
            firsts = range(0, leading_size(tests), together)
            return joined([finished(taken(tests, slice(first, first + together))) for first in firsts])

        yield Attempt(run, self._finish)


def _flattened(tree: Data) -> Data:
    """With the first two axes made one."""
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * leaf.shape[1], *leaf.shape[2:]), tree)
