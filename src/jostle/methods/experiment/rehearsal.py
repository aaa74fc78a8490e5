"""Actions, taken before a run on the smooth amounts of a forecast.

That finds most faults early, and one step that suits all stages.
"""

import dataclasses
import json
import math
from collections.abc import Iterator

import numpy as np

from jostle.engine.base import Method
from jostle.engine.particles import ParticleMethod
from jostle.errors import InputError, RunError
from jostle.kernels.runtime.vector import Array
from jostle.methods.experiment.agenda import Agenda
from jostle.methods.experiment.plan import Formulas, Plan, SetUp, values_of
from jostle.model.formulas.tree import value_of
from jostle.model.model import Model
from jostle.model.script import AMOUNT, PARAMETER, SETTING, Cue, Verb, room_of
from jostle.model.units import TIME
from jostle.setup.plans import Addition, Batch, Change, Notes, Removal, Reset, Stage
from jostle.setup.timing import REPEATS_FORESEEN, times_of

# A stage is set up again if it recurs with so many times the molecules.
_GROWTH = 1.5


def planned(model: Model, stage: Stage, set_up: SetUp) -> Method:
    """The method of the first stage, with its `plan`."""
    if stage.origin is None:
        model._script.require_effects()
    stage = stage._replace(others=[*_newcomers(model)])
    first = set_up(model, stage)
    plan = Plan(first, set_up)
    for number, action in enumerate(model.actions):
        if action.record and number not in plan.recorders:
            first.notes.notice(
                f"{model.run.method} has no particles, so it leaves out the records of places."
            )
    if first.is_stepwise:
        _try_settings(plan)
        first.plan = plan
        return first
    if stage.origin is None and not model.run.scheme:
        _require_in_time(model)
    rehearsal = _Rehearsal(plan)
    for time, number in _timeline(plan):
        rehearsal.take(time, number)
    rehearsal.allow_for_growth()
    step = rehearsal.step
    if step < (first.recommended_dt or 0.0):
        plan.stage = stage._replace(longest_step=step)
        plan.first = first = set_up(model, plan.stage)
    for note in rehearsal.notes:
        first.notes.add(note)
    plan.foreseen |= {note.text for note in first.notes}
    first.plan = plan
    return first


def _try_settings(plan: Plan) -> None:
    """All that a stepwise run needs of a rehearsal, since its step is given."""
    agenda, first, scope = Agenda(), plan.first, plan.model._scope
    cues = [cue for cue in plan.script.cues if cue.action.time(0) < math.inf or cue.condition]
    for cue in sorted(cues, key=lambda one: one.action.time(0)):
        if cue.action.time(0) > first.schedule.duration * (1 + 1e-12) and not cue.condition:
            first.notes.notice("Some actions come after run.duration, and are not taken.")
        verbs = [one for one in cue.verbs if one.kind in (PARAMETER, SETTING)]
        try:
            for verb in (one for one in verbs if not scope.what_varies(one.value)):
                plan.apply(agenda, verb, value_of(verb.value, scope.values_with(agenda.parameters)))
            notes = plan.stage_for(agenda)[0].notes if verbs else ()
        except (InputError, RunError) as error:
            raise InputError(f"{cue.key}: {error}") from None
        for note in [one for one in notes if one.level == "warning" and one not in first.notes]:
            if note.text not in plan.foreseen:
                first.notes.warn(f"After {cue.key}: {note.text}")
            plan.foreseen.add(note.text)
    plan.foreseen |= {note.text for note in first.notes}


def _require_in_time(model: Model) -> None:
    end, show = model.run.duration or math.inf, model.units.show
    for cue in model._script.cues:
        word, last = ("at", max(cue.action.at)) if cue.action.at else ("from", cue.action.from_)
        if last > end * (1 + 1e-12):
            raise InputError(
                f"{cue.key}.{word}: {show(last, TIME)} is after the end, run.duration = "
                f"{show(end, TIME)}; lengthen the run, or drop the action"
            )


def _newcomers(model: Model) -> Iterator[Batch]:
    """Where actions may put in each species. Amounts do not matter here."""
    names, found = list(model.species), []
    for verb in model._script.verbs(AMOUNT, "add", "convert"):
        table = verb.target
        if verb.kind == "convert":
            for source in map(model.species.__getitem__, table.species):
                is_fixed = source.diffusion == 0 and not table.region
                places = (source.positions or (), source.start) if is_fixed else ((), table.region)
                found.append((table.to, *places))
        else:
            found.append(
                (table, (), None)
                if verb.kind == AMOUNT
                else (table.species, table.points, table.region)
            )
    return (
        Batch(names.index(name), len(at) or 1, at, region)
        for name, at, region in found
        if name in names
    )


def _timeline(plan: Plan) -> list[tuple[float, int]]:
    """An action with a condition is rehearsed once, at the end."""
    span, timeline = plan.model.run.planned_duration or plan.first.schedule.duration, []
    for number, cue in enumerate(plan.script.cues):
        is_last = cue.condition or cue.action.at_end
        times = [span] if is_last else times_of(cue.action, plan.stage.origin or 0.0, span)
        timeline += [(time, number) for time in (times if plan.has_space else times[:1])]
    return sorted(timeline)


class _Rehearsal:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._model = plan, plan.model
        self._agenda = dataclasses.replace(plan.stage.agenda or Agenda(), adding="")
        self._method, self._time = plan.first, 0.0
        self._formulas, self._names = Formulas(plan.first), list(plan.first.names)
        self._levels = np.zeros(len(self._names))
        if isinstance(first := plan.first, ParticleMethod):
            self._levels = first.population_at_first
        elif not plan.has_space:
            self._levels = first.amounts_at_first().astype(float)  # type: ignore[attr-defined]
        self._peak, self.step, self.notes = self._levels.copy(), math.inf, Notes()
        self._seen: dict[str, tuple[Method, Cue, Agenda]] = {}
        self._addition: Addition | None = None
        self._releases: dict[str, tuple[float, Addition]] = {}  # the last of each, with its time
        self._history: dict[int, list[Array]] = {}
        if plan.has_space and (self._agenda.settings or self._agenda.parameters):
            self._method = self._try(plan.script.cues[0], self._agenda, self._levels, None)

    def take(self, time: float, number: int) -> None:
        plan, cue, model = self._plan, self._plan.script.cues[number], self._model
        if isinstance(self._method, ParticleMethod):
            self._levels = self._method.forecast.after(self._levels, time - self._time)
            if cue.condition:
                self._levels = np.maximum(self._levels, self._method.forecast.peak - 1)
        self._time, program = time, self._formulas.of_cue(number)
        values = np.full(1 + len(cue.verbs), math.nan)
        if all(not model._scope.what_varies(one.tree) for one in values_of(cue)):
            known = model._scope.values_with(self._agenda.parameters)
            values[:] = [value_of(one.tree, known) for one in values_of(cue)]
        elif plan.has_space:
            watch = program.new_watch(model._scope.values_with(self._agenda.parameters))
            now = np.array([time + (plan.stage.origin or 0.0)])
            values = program.work_out(watch, self._levels[None], now, program.outputs)[0]
        for verb, value in zip(cue.verbs, values[1:].tolist(), strict=True):
            is_certain = not model._scope.what_varies(verb.value)
            try:
                if is_certain and math.isnan(value):
                    value = value_of(verb.value, model._scope.values_with(self._agenda.parameters))
                self._do(cue, verb, value, is_certain)
            except (InputError, RunError) as error:
                if is_certain:
                    text = str(error)
                    raise InputError(
                        text if text.startswith(cue.key) else f"{verb.key}: {text}"
                    ) from None
        self._history.setdefault(number, []).append(self._levels)

    def _do(self, cue: Cue, verb: Verb, value: float, is_certain: bool) -> None:
        plan, agenda = self._plan, Agenda(**self._agenda.to_json())
        change = plan.apply(agenda, verb, value)
        if verb.kind == PARAMETER and self._model._scope.raises_units_to(verb.target):
            typed = self._model.units.as_formula(value, self._model._scope.dimensions[verb.target])
            self._model.replace({f"parameters.{verb.target}": typed})
        is_counted = is_certain and isinstance(change, Addition | Reset) and plan.first.whole_counts
        is_counted = is_counted and not (verb.kind == "add" and verb.target.poisson)
        if is_counted and abs(round(value) - value) > 0.01 * value:
            self.notes.warn(f"{verb.key} is {value:.3g} molecules, rounded to {round(value)}.")
        counts = after = self._after(change, cue)
        if agenda.adding == verb.key and isinstance(change, Addition):
            counts, self._addition = self._levels, change
            self._releases[verb.key] = self._time, change
        addition = self._addition if agenda.adding else None
        key = plan.key(agenda)
        plan.expected[key] = np.maximum(plan.expected.get(key, (counts,))[0], counts), addition
        identity = json.dumps([key, agenda.parameters if plan.has_space else None, verb.key])
        if identity not in self._seen and (plan.has_space or agenda.changes(self._model)):
            self._seen[identity] = self._try(cue, agenda, counts, addition), cue, agenda
        self._method = self._seen.get(identity, (self._method,))[0]
        self._agenda, self._levels, self._peak = agenda, after, np.maximum(self._peak, after)

    def _try(self, cue: Cue, agenda: Agenda, counts: Array, addition: Addition | None) -> Method:
        plan, model = self._plan, self._model
        parameters = model._scope.values_with(agenda.parameters)
        # Those of a moment ago have not spread yet, and may meet this one.
        additions, counts, sample = [addition], counts.copy(), plan.first.schedule.sample
        for key, (time, other) in self._releases.items() if addition else ():
            if key != agenda.adding and 0 <= self._time - time < sample / 2:
                index = self._names.index(other.name)
                additions.append(other)
                counts[index] = max(counts[index] - other.amount, 0.0)
        stage = plan.stage._replace(counts=counts, begins=self._time, parameters=parameters)
        method = plan.prepare(agenda.changes(model), stage, additions)
        if method.model.run.dt == model.run.dt:
            self.step = min(self.step, method.recommended_dt or math.inf)
        for level, text in method.notes:
            if level == "warning" and (level, text) not in plan.first.notes:
                if text not in plan.foreseen:
                    self.notes.warn(f"After {cue.key}: {text}")
                plan.foreseen.add(text)
        return method

    def _after(self, change: Change | None, cue: Cue) -> Array:
        levels, names, model = self._levels.copy(), self._names, self._model
        if isinstance(change, Removal):
            if change.region and not self._plan.has_space:
                self.notes.notice(
                    f"{cue.key} takes the share of the room that is within {change.region}."
                )
            for name in (name for name in change.names if name in names):
                share = room_of(model, name, change.region) / room_of(model, name, None)
                taken = levels[names.index(name)] * change.fraction * share
                levels[names.index(name)] -= taken
                if change.to:
                    levels[names.index(change.to)] += taken
        elif change and change.name in names:
            index = names.index(change.name)
            levels[index] = change[1] + levels[index] * isinstance(change, Addition)
            is_point = isinstance(change, Addition) and len(change.positions) == 1 < change.amount
            is_solid = getattr(self._method, "repelling", False) and change.name in model.species
            if is_point and is_solid and model.excludes(change.name, change.name):
                self.notes.notice(f"{cue.key} packs its spheres closely around the position.")
        return levels

    def allow_for_growth(self) -> None:
        """Repeats beyond those that were rehearsed are taken to add as much as the last ones."""
        plan, span = self._plan, self._plan.first.schedule.duration
        span = self._model.run.planned_duration or span
        growth = np.zeros(len(self._levels))
        for number, levels in self._history.items():
            action = plan.script.cues[number].action
            if action.every and len(levels) == REPEATS_FORESEEN:
                last = min(span + (plan.stage.origin or 0.0), action.until or math.inf)
                left = max((last - action.from_) / action.every - len(levels), 0.0)
                growth = np.maximum(growth, (levels[-1] - levels[-11]) / 10 * left)
        plan.peak = self._peak + growth
        for key, (counts, addition) in plan.expected.items():
            plan.expected[key] = counts + growth, addition
        for method, cue, agenda in self._seen.values():
            counts, addition = plan.expected[plan.key(agenda)]
            assert method.stage.counts is not None
            if plan.has_space and (counts > _GROWTH * method.stage.counts + 10).any():
                self._time = method.stage.begins
                self._try(cue, agenda, counts, addition)
