"""The stages that a model's actions lead to. All replicates share them."""

import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

from jostle.engine.base import Method
from jostle.engine.changes import batch_of
from jostle.engine.particles import ParticleMethod
from jostle.engine.records import Recorder
from jostle.errors import InputError
from jostle.kernels.chemistry.commit import OUTCOMES
from jostle.kernels.runtime.vector import Array
from jostle.methods.experiment.agenda import Agenda
from jostle.model.formulas.scope import COUNT
from jostle.model.formulas.tree import ZERO, Amount
from jostle.model.model import Model
from jostle.model.script import AMOUNT, Cue, Verb
from jostle.model.units import PURE
from jostle.schema.table import Column, Table
from jostle.schema.traits import traits_of
from jostle.setup.kinetics import Channel
from jostle.setup.plans import Addition, Change, Notes, Stage
from jostle.setup.programs import Program, Wanted

SetUp = Callable[[Model, Stage], Method]
_KEPT_STAGES = 64


class Formulas:
    """The programs that one stage needs besides its method's own."""

    def __init__(self, method: Method) -> None:
        script = method.model._script
        equals = [Amount(name, None, COUNT) for name in script.scope.equals]
        self.given = [list(method.model.species).index(one.species) for one in equals]
        observed = [one.tree for one in script.observed.values()]
        self.sampled = method.program_for([*map(Wanted, (*equals, *observed))])
        self.of_cue: Callable[[int], Program] = functools.cache(
            lambda number: method.program_for(values_of(script.cues[number]))
        )
        self.of_guard: Callable[[int], Program] = functools.cache(
            lambda number: method.program_for([Wanted(script.cues[number].guard or ZERO)])
        )


def values_of(cue: Cue) -> list[Wanted]:
    return [Wanted(cue.delay), *(Wanted(verb.value) for verb in cue.verbs)]


class Plan:
    def __init__(self, first: Method, set_up: SetUp) -> None:
        self.first, self.model, self.stage, self._set_up = first, first.model, first.stage, set_up
        self.script, self.has_space = self.model._script, traits_of(self.model.run.method).has_space
        self._adds = {verb.key: verb for verb in self.script.verbs("add")}
        self.expected: dict[str, tuple[Array, Addition | None]] = {}  # its counts, by stage
        self.peak: Array | None = None
        self.foreseen: set[str] = set()  # the warnings of all stages
        self._stages = functools.lru_cache(_KEPT_STAGES)(self._new_stage)

    @property
    def channels(self) -> list[Channel]:
        return self.first.channels if isinstance(self.first, ParticleMethod) else []

    @property
    def tables(self) -> list[Table]:
        label, script = self.model.units.label, self.script
        formulas = tuple(
            Column(name, "" if one.dimension in (None, PURE) else label(one.dimension))
            for name, one in script.observed.items()
        )
        actions = Table(
            "actions", (Column("action", labels=tuple(one.label for one in script.cues)),)
        )
        tables = [Table("formulas", formulas, across="formula")] * bool(formulas)
        tables += [actions] * any(cue.verbs for cue in script.cues)
        return [*tables, *{one.table.name: one.table for one in self.recorders.values()}.values()]

    @functools.cached_property
    def recorders(self) -> dict[int, Recorder]:
        """By action. A method without plain particles leaves out those that need their places."""
        has_places = self.has_space and not traits_of(self.model.run.method).only_molecules
        return {
            number: Recorder(self.first, number, action.record)
            for number, action in enumerate(self.model.actions)
            if action.record and (has_places or not action.record.needs_places)
        }

    def is_set(self, name: str) -> bool:
        """Whether the amount of a constant species is given by a formula, or may change."""
        keys = *self.script.followers, *(str(verb.target) for verb in self.script.verbs("setting"))
        return name in self.script.scope.equals or any(
            key.startswith(f"species.{name}.") for key in keys
        )

    def stage_for(self, agenda: Agenda) -> tuple[Method, Formulas]:
        return self._stages(self.key(agenda))

    def apply(self, agenda: Agenda, verb: Verb, value: float) -> Change | None:
        """As `Agenda.apply`. The place of an `add` decides what distances suit its particles."""
        if self.has_space and not self.first.is_stepwise and verb.kind in ("add", AMOUNT):
            is_placed = verb.kind == "add" and verb.target.species in self.model.species
            agenda.adding = verb.key if is_placed else ""
        return agenda.apply(self.model, verb, value)

    def key(self, agenda: Agenda) -> str:
        return json.dumps([agenda.changes(self.model), agenda.adding])

    def _new_stage(self, key: str) -> tuple[Method, Formulas]:
        changes, adding = json.loads(key)
        method = self.first
        if changes or adding:
            counts, addition = self.expected.get(key) or (self.peak, None)
            if adding and not addition:
                table = self._adds[adding].target
                addition = Addition(
                    table.species, len(table.points) or 1, table.points, table.region
                )
            method = self.prepare(changes, self.stage._replace(counts=counts), [addition])
            method.threads = self.first.threads
        return method, Formulas(method)

    def prepare(
        self, changes: dict[str, Any], stage: Stage, additions: Sequence[Addition | None]
    ) -> Method:
        first = self.first
        batches = [
            batch_of(first, one) for one in additions if one and isinstance(first, ParticleMethod)
        ]
        method = self._set_up(self.model.replace(changes), stage._replace(additions=batches))
        if isinstance(method, ParticleMethod) and isinstance(first, ParticleMethod):
            if (method.contact > first.contact).any():
                raise InputError("a distance between points is their hard core, which cannot grow")
            if stage.counts is not None:
                method.require_room_for(method.population_at_first)
        return method

    def is_unforeseen(self, method: Method) -> bool:
        """Whether a stage has a warning that the user has not had."""
        return any(one.level == "warning" and one.text not in self.foreseen for one in method.notes)

    def review(self, outcomes: Array) -> Notes:
        """`outcomes` are by channel and outcome; then by law, its overruns; then by action."""
        first, count = self.first, len(self.channels) * len(OUTCOMES)
        notes, laws = Notes(), first.laws if isinstance(first, ParticleMethod) else []
        if len(outcomes) < count + len(laws):
            return notes
        rows = outcomes[:count].reshape(-1, len(OUTCOMES))
        if isinstance(first, ParticleMethod) and count:
            notes = first.review(rows, self.channels)
        for channel, overruns in zip(laws, outcomes[count:], strict=False):
            if overruns > 0.005 * rows[self.channels.index(channel)].sum():
                notes.warn(
                    f"{channel.key} rose too fast for the step, so '{channel.label}' ran below it "
                    "at times. Shorten run.dt."
                )
        for cue, stages in zip(self.script.cues, outcomes[count + len(laws) :], strict=False):
            if stages:
                notes.warn(
                    f"{cue.key} set values that were not foreseen, and that would have got a "
                    "warning. `jostle check` with those values shows it."
                )
        return notes
