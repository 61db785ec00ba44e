"""A study that the processes of ``jax.distributed`` share.

Process 0 leads. It alone reads and writes the checkpoint, deals out the chunks that are missing, and adds up the sums
that come back. At the end it sends the totals to the others, so every process has the whole result.
"""

import collections
import contextlib
import hashlib
import io
import itertools
import json
import time
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from jaxrel._compile.internals import messages
from jaxrel._core.status import warn
from jaxrel._studies.checkpoint.identity import Identity
from jaxrel._studies.runner import Compute, Save, Span, Totals
from jaxrel._studies.tally import Tally

PATIENCE = 60.0
"""Seconds for which the processes wait for each other to start the same study."""
_POLL = 1.0
"""Seconds between looks for an error in another process."""
_ALONE = " To run a study in one process alone, give it devices=jax.local_devices()."
_runs = collections.Counter[str]()
"""How often this process has run each study."""


def is_distributed() -> bool:
    return jax.distributed.is_initialized() and jax.process_count() > 1


def _packed(tallies: list[Tally]) -> bytes:
    arrays = {f"{place} {name}": values for place, tally in enumerate(tallies) for name, values in tally.items()}
    np.savez(file := io.BytesIO(), count=len(tallies), **arrays)
    return file.getvalue()


def _unpacked(message: bytes) -> list[Tally]:
    with np.load(io.BytesIO(message), allow_pickle=False) as archive:
        arrays = dict(archive)
    tallies: list[Tally] = [{} for _ in range(int(arrays.pop("count")))]
    for label, values in arrays.items():
        place, name = label.split()
        tallies[int(place)][name] = values
    return tallies


class Team:
    """The processes that are running one study. ``members`` has their numbers."""

    def __init__(self, name: str, members: list[int]) -> None:
        self._name, self.members, self._rounds = name, members, itertools.count()
        self.leads = jax.process_index() == 0

    @classmethod
    def join(cls, identity: Identity, settings: object) -> "Team | None":
        """None, with a warning, if this process must do all the work. All members have the same ``settings``."""
        if not messages.available():
            warn(f"each process computes the whole study, since JAX's coordinator is out of reach.{_ALONE}")
            return None
        digest = hashlib.sha256(json.dumps([identity.words, repr(settings)], sort_keys=True).encode()).hexdigest()
        _runs[digest] += 1
        name = f"jaxrel/{digest}/{_runs[digest]}"
        if jax.process_index() == 0:
            messages.post(f"{name}/members", json.dumps(_arrivals(name, identity)).encode())
        else:
            messages.post(f"{name}/arrived/{jax.process_index()}", json.dumps(identity.probes).encode())
            # If the leader has not come by now, it must not count on this process later.
            if messages.wait_for(f"{name}/members", 2 * PATIENCE) is None:
                messages.post(f"{name}/members", b"[]")
        members = json.loads(messages.wait_for(f"{name}/members", PATIENCE) or b"[]")
        if jax.process_index() not in members or len(members) == 1:
            warn(f"this process computes the whole study, since no team with process 0 started the same one.{_ALONE}")
            return None
        if len(members) < jax.process_count():
            warn(f"only {len(members)} of the {jax.process_count()} processes started this study, and they share it")
        return cls(name, members)

    @contextlib.contextmanager
    def telling_of_errors(self) -> Iterator[None]:
        """So that no process waits for one that has failed."""
        try:
            yield
        except BaseException as error:
            messages.post(f"{self._name}/error", f"process {jax.process_index()} failed with {error!r}".encode())
            raise

    def _receive(self, subject: str) -> bytes:
        while (message := messages.wait_for(f"{self._name}/{subject}", _POLL)) is None:
            if error := messages.wait_for(f"{self._name}/error", 0.05):
                raise RuntimeError(f"the study was stopped, since {error.decode()}")
        return message

    def _send(self, subject: str, message: bytes) -> None:
        messages.post(f"{self._name}/{subject}", message)

    def _own(self, spans: list[Span]) -> list[Span]:
        return spans[self.members.index(jax.process_index()) :: len(self.members)]

    def sharing(self, local: Compute) -> Compute:
        """The leader's way to compute spans."""

        def compute(wanted: Iterable[Span], save: Save) -> Iterator[tuple[Span, Tally]]:
            self._send(f"round/{next(self._rounds)}", json.dumps(spans := list(wanted)).encode())
            size = len(self.members)
            # After each of its own spans it takes those that were dealt to the others in the same turn.
            for turn, own in enumerate(local(self._own(spans), save)):
                yield own
                for span in spans[turn * size + 1 : (turn + 1) * size]:
                    (sums,) = _unpacked(self._receive(subject := f"sums/{'_'.join(map(str, span))}"))
                    messages.discard(f"{self._name}/{subject}")
                    save(*span, sums)
                    yield span, sums

        return compute

    def finish(self, totals: Totals) -> None:
        """The leader's last step."""
        self._send("totals", _packed([*totals.sums, *(totals.kept or ())]))
        self._send(f"round/{next(self._rounds)}", b"null")

    def follow(self, local: Compute, cells: int) -> Totals:
        """What every process but the leader does."""

        def send(cell: int, start: int, stop: int, sums: Tally) -> None:
            self._send(f"sums/{cell}_{start}_{stop}", _packed([sums]))

        while (spans := json.loads(self._receive(f"round/{next(self._rounds)}"))) is not None:
            collections.deque(local(self._own([tuple(span) for span in spans]), send), maxlen=0)
        tallies = _unpacked(self._receive("totals"))
        return Totals(tallies[:cells], tallies[cells:] or None)


def _arrivals(name: str, identity: Identity) -> list[int]:
    """The leader, and the processes that start this study in time. An edited function would make it another study."""
    members, deadline = [0], time.monotonic() + PATIENCE
    for process in range(1, jax.process_count()):
        probes = messages.wait_for(f"{name}/arrived/{process}", max(deadline - time.monotonic(), _POLL))
        if probes and not identity.difference(Identity(identity.words, json.loads(probes))):
            members.append(process)
    return members
