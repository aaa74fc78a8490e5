"""One replicate on its way through the actions.

An action ends the engine, and a new one goes on from its snapshot, on a stream of its own.
"""

import heapq
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jostle.engine.base import Engine, Method
from jostle.engine.particles import ParticleEngine, ParticleMethod
from jostle.engine.readings import counts_in
from jostle.engine.snapshots import take_snapshot
from jostle.errors import InputError, RunError
from jostle.kernels.chemistry.commit import OUTCOMES
from jostle.kernels.chemistry.watch import NONE, SLACK, Watch, review, take_conditions
from jostle.kernels.runtime.caller import Caller
from jostle.kernels.runtime.random import new_stream
from jostle.kernels.runtime.vector import Array
from jostle.methods.experiment.agenda import Agenda
from jostle.methods.experiment.plan import Plan, values_of
from jostle.model.formulas.tree import Number
from jostle.model.script import Cue
from jostle.schema.snapshot import Snapshot
from jostle.setup.plans import Change
from jostle.setup.programs import Program

Log = Callable[[str, Array, Array], None]  # takes a table's name, times and rows
_ROUNDING = 1e-12
_STOPS_PER_CALL, _MOST_AT_ONCE = 200, 10_000
_WINDOW = 64  # samples, for `ode`
# Of a step: formulas see its time so much later, so that rounding cannot make it too early.
_NUDGE = 1e-6
# The share of a region's count that may change before it is counted again.
_STALE = 0.02
_NEGLIGIBLE_CEILING = 1 / 256  # of a law's peak
_caller = Caller()


def _only_counts(cue: Cue) -> bool:
    record = cue.action.record
    is_plain = record and record.what == "counts" and not record.needs_places
    return bool(is_plain and cue.action.every and not (cue.verbs or cue.guard))


class Course:
    """Call `begin` with an engine of its `method`. Its times are on the engines' clock."""

    def __init__(self, first: Method, agenda: Agenda, seed: int, replicate: int) -> None:
        self.plan: Plan = first.plan
        self.agenda, self._key = agenda, (seed, replicate)
        self._model, self._cues = first.model, self.plan.script.cues
        self._conditional = [k for k, cue in enumerate(self._cues) if cue.condition]
        self._origin = first.stage.origin or 0.0
        agenda.taken += [0] * (len(self._cues) - len(agenda.taken))
        self._laws = len(first.laws) if isinstance(first, ParticleMethod) else 0
        self._first_law = len(self.plan.channels) * len(OUTCOMES)
        agenda.outcomes = agenda.outcomes or [0] * (self._first_law + self._laws + len(self._cues))
        self._end, self._tick = (
            self._origin + first.schedule.duration,
            first.dt if first.is_stepwise else 0,
        )
        self._constants = [self._constant_values(cue) for cue in self._cues]
        # The next time of each action that has one.
        self._timetable = [(self._next_time(number), number) for number in range(len(self._cues))]
        heapq.heapify(self._timetable)
        self._tallies = [
            k for k, cue in enumerate(self._cues) if first.is_stepwise and _only_counts(cue)
        ]
        self._enter_stage()

    @staticmethod
    def _constant_values(cue: Cue) -> list[float] | None:
        trees = [one.tree for one in values_of(cue)]
        is_plain = all(isinstance(one, Number) for one in trees)
        return [float(one[0]) for one in trees] if is_plain else None

    def _next_time(self, number: int) -> float:
        time = self._cues[number].action.time(self.agenda.taken[number], self._end)
        if self._tick and time < math.inf and not self._cues[number].action.at_end:
            # That of the first step which is not earlier.
            return math.ceil((time - self._origin) / self._tick - _NUDGE) * self._tick
        return time - self._origin

    def _enter_stage(self) -> None:
        self._stage, self._formulas = self.plan.stage_for(self.agenda)
        self.method: Any = self._stage
        if self.agenda.ceilings and isinstance(self._stage, ParticleMethod):
            self.method = self._stage.at_ceilings(np.array(self.agenda.ceilings))
        self._parameters = self._model._scope.values_with(self.agenda.parameters)
        self._watches: dict[int, Watch] = {}

    def begin(self, engine: Engine, *, is_restored: bool = False) -> None:
        self.engine: Any = engine
        if not is_restored:
            self._follow()

    def saved_agenda(self) -> dict[str, Any]:
        self.note_truths()
        return self.agenda.to_json()

    def note_truths(self) -> None:
        """One that has turned and is not yet taken must turn again, for the next engine."""
        if watch := self.engine.watch:
            is_true, has_turned = (watch.conditions[key] != 0 for key in ("is_true", "has_turned"))
            self.agenda.truths = (is_true & ~has_turned).tolist()

    def outcomes(self) -> Array:
        """See `Plan.review`."""
        totals, engine = np.array(self.agenda.outcomes), self.engine
        if isinstance(engine, ParticleEngine):
            keys = [channel.key for channel in self.plan.channels]
            rows = totals[: self._first_law].reshape(-1, len(OUTCOMES))
            rows[[keys.index(row.key) for row in self.method.rows]] += engine.outcomes()[
                : len(self.method.rows)
            ]
            if engine.watch:
                totals[self._first_law :][: self._laws] += engine.watch.laws["overruns"]
        return totals

    def sample(self, times: Array, log: Log, collect: Callable[[], None]) -> Array:
        """As `Engine.sample_counts`, with the observed formulas after the species.

        `collect` must empty the engine's logs.
        """
        self._log, self._collect = log, collect
        for _ in range(_STOPS_PER_CALL):
            self._take_what_is_due()
            engine = self.engine
            if self._has_come(times[0]):
                return self._rows(engine.counts()[None], times[:1])
            stop = self._next_stop()
            if engine.samples_in_batches and stop > times[0] + self._slack(times[0]):
                early = times[times + self._slack(times) < stop]
                if len(states := engine.sample_counts(early)):
                    self._require_sound()
                    return self._rows(states, early[: len(states)])
            else:
                target = min(stop, float(times[0]), self._next_look())
                if self._tallies and not engine.watch:
                    target = self._advance_counting(float(times[0]))
                else:
                    engine.advance(target)
                if engine.time >= target and not engine.is_mid_step:
                    continue
            self._require_sound()
            if engine.is_mid_step or not self._wants_attention():
                break
        return np.zeros((0, 0))

    def _advance_counting(self, sample: float) -> float:
        """Pass actions that only count, and record them afterwards. Returns the time aimed at."""
        engine, agenda, dt = self.engine, self.agenda, self.method.dt
        others = [entry for entry in self._timetable if entry[1] not in self._tallies]
        target, first = min([sample, *(time for time, _ in others)]), engine.step
        history = engine.advance_counting(target)
        # Those at the target itself wait for their turn among the others.
        last = min(engine.step, round(target / dt) - 1)
        for number in self._tallies:
            action, taken = self._cues[number].action, agenda.taken[number]
            times = action.from_ + action.every * (
                taken + np.arange((last - first) * dt // action.every + 2)
            )
            steps = np.ceil((times - self._origin) / dt - _NUDGE).astype(int)
            steps = steps[
                (steps <= last)
                & (times <= (math.inf if action.until is None else action.until) * (1 + _ROUNDING))
            ]
            if len(steps):
                recorder = self.plan.recorders[number]
                self._log(
                    recorder.table.name, steps * dt, recorder.of_counts(history[steps - first - 1])
                )
                agenda.taken[number] += len(steps)
        self._timetable = sorted([*others, *((self._next_time(one), one) for one in self._tallies)])
        return target

    def _slack(self, time: Any) -> Any:
        return _ROUNDING * (self._origin + time)

    def _has_come(self, time: float) -> bool:
        return bool(time - self._slack(time) <= self.engine.time) and time < math.inf

    def _next_stop(self) -> float:
        """The time of the next action."""
        first = self._timetable[0][0] if self._timetable else math.inf
        return min([first, *(entry[0] - self._origin for entry in self.agenda.waiting)])

    def _next_look(self) -> float:
        watch, dt = self.engine.watch, self.method.dt
        return float(watch.tally[0]["stop"] * dt) if watch and dt else math.inf

    def _wants_attention(self) -> bool:
        watch = self.engine.watch
        return bool(watch and (watch.conditions["has_turned"].any() or self._is_review_due()))

    def _require_sound(self) -> None:
        if (watch := self.engine.watch) and watch.tally[0]["fault"] != NONE:
            raise RunError(self.method.program.fault(watch))

    def _take_what_is_due(self) -> None:
        for _ in range(_MOST_AT_ONCE + len(self._cues)):
            if self._is_review_due():
                self._review()
            self._require_sound()
            self._note_turns()
            if not self._has_come(first := self._next_stop()):
                return
            while self._timetable[0][0] <= first + self._slack(first):
                time, number = self._timetable[0]
                self.agenda.taken[number] += 1
                heapq.heapreplace(self._timetable, (self._next_time(number), number))
                values = self._values(number, time)[1:]
                self.agenda.waiting.append([self._origin + time, number, values])
            at_once = (
                one
                for one in self.agenda.waiting
                if one[0] - self._origin <= first + self._slack(first)
            )
            self.agenda.waiting.remove(entry := min(at_once, key=lambda one: one[1]))
            self._take(*entry)
        raise RunError(f"{self._cues[entry[1]].key} sets itself off again and again, at one time")

    def _note_turns(self) -> None:
        """Put on the agenda the actions whose conditions have turned true."""
        if not self._conditional:
            return
        conditions, agenda, now = self.engine.watch.conditions, self.agenda, self.engine.time
        for number, condition in zip(self._conditional, conditions, strict=True):
            cue = self._cues[number]
            if not cue.action.persistent and (condition["has_turned"] or not condition["is_true"]):
                agenda.waiting = [one for one in agenda.waiting if one[1] != number]
            if condition["has_turned"]:
                condition["has_turned"], (delay, *values) = False, self._values(number, now)
                if not 0 <= delay < math.inf:
                    raise RunError(
                        f"{cue.key}.delay comes to {delay:.6g}, and must not be negative"
                    )
                agenda.waiting.append([self._origin + now + delay, number, values])

    def _values(self, number: int, time: float) -> list[float]:
        """Its delay, and then those of its verbs."""
        if constants := self._constants[number]:
            return constants
        program = self._formulas.of_cue(number)
        return list(
            self._work_out(program, self.engine.counts()[None], np.array([time]))[0].tolist()
        )

    def _work_out(self, program: Program, states: Array, times: Array) -> Array:
        if id(program) not in self._watches:
            self._watches[id(program)] = program.new_watch(self._parameters)
        self._count_for(program, watch := self._watches[id(program)])
        return program.work_out(watch, states, self._origin + times, program.outputs)

    def _rows(self, states: Array, times: Array) -> Array:
        reservoir, formulas = self.method.reservoir, self._formulas
        counts = states[:, : len(reservoir)] + reservoir
        if not formulas.sampled:
            return counts
        values = self._work_out(formulas.sampled, states, times)
        counts[:, formulas.given] = values[:, : len(formulas.given)]
        return np.hstack([counts, values[:, len(formulas.given) :]])

    def _take(self, time: float, number: int, values: list[float]) -> None:
        cue, when = self._cues[number], np.array([time - self._origin])
        if (
            cue.guard
            and not self._work_out(
                self._formulas.of_guard(number), self.engine.counts()[None], when
            ).any()
        ):
            return
        if cue.verbs:
            self._do(number, self._values(number, when[0])[1:] if cue.action.late else values, when)
        if recorder := self.plan.recorders.get(number):
            if cue.action.record.needs_places and self.engine.lags() is not None:
                self.note_truths()
                self._restart(cue.key, None)
                self._follow()
            rows = recorder.measure(self.engine, self.agenda.records.setdefault(str(number), []))
            if rows is not None:
                self._log(recorder.table.name, when, rows)

    def _do(self, number: int, values: list[float], when: Array) -> None:
        cue, agenda = self._cues[number], self.agenda
        self._log("actions", when, np.array([[number]], float))
        self.note_truths()
        is_stale, earlier = False, self._stage
        for verb, value in zip(cue.verbs, values, strict=True):
            if (
                verb.kind == "add"
                and verb.target.poisson
                and self.method.whole_counts
                and value > 0
            ):
                agenda.draws += 1
                value = float(np.random.default_rng([*self._key, agenda.draws]).poisson(value))
            change = self.plan.apply(agenda, verb, value)
            is_stale = change is None or (is_stale and self.method.is_stepwise)
            if change and self.method.is_stepwise:
                self._change_in_place(change, when)
            elif change:
                self._restart(cue.key, change, when)
        if is_stale:
            self._restart(cue.key, None, when)
        if self._stage is not earlier and self.plan.is_unforeseen(self._stage):
            agenda.outcomes[self._first_law + self._laws + number] += 1
        self._follow()

    def _change_in_place(self, change: Change, when: Array) -> None:
        before = self.method.event_log and take_snapshot(self.method, self.engine)
        self.engine.take(change)
        if before:
            self._collect()
            self._log_changes(before, when)

    def _log_changes(self, before: Snapshot, when: Array) -> None:
        rows = self.method.event_log.between(before, take_snapshot(self.method, self.engine))
        if len(rows):
            self._log("events", np.repeat(when, len(rows)), rows)

    def _restart(self, key: str, change: Change | None, when: Array | None = None) -> None:
        """Go on in the agenda's stage. The new engine has no watch yet."""
        method, engine, agenda, stage = self.method, self.engine, self.agenda, self._stage
        agenda.outcomes = self.outcomes().tolist()
        self._collect()
        try:
            self._enter_stage()
            if change is None and when is not None and self._stage is stage and method.dt:
                # Only formulas read what has changed, so the engine can go on.
                if isinstance(engine, ParticleEngine):
                    engine.event.outcomes[:] = 0
                return
            before = take_snapshot(method, engine)
            agenda.restarts += 1
            stream = new_stream(*self._key, agenda.restarts, 1)
            self.engine = self.method.engine_from(before, stream, change)
        except InputError as error:
            raise RunError(f"{key}: {error}") from None
        if change and when is not None and getattr(method, "event_log", None):
            self._log_changes(before, when)

    def _follow(self) -> None:
        """Give the engine a new watch, and look at the conditions."""
        method, engine, agenda = self.method, self.engine, self.agenda
        if not (program := method.program):
            return
        watch, sample = program.new_watch(self._parameters), method.schedule.sample
        tally, has_steps = watch.tally[0], bool(method.dt)
        tally["origin"] = self._origin
        if program.uses_time:
            tally["longest"] = sample / method.dt if has_steps else sample * _WINDOW
        self._count_for(program, watch)
        state, now = engine.counts()[None], np.array([engine.time])
        truths = program.work_out(watch, state, now, program.conditions)[0] != 0
        if agenda.truths is None:
            waits = [not self._cues[number].action.at_start for number in self._conditional]
            agenda.truths = (truths & np.array(waits, bool)).tolist()
        watch.conditions["is_true"] = agenda.truths
        if has_steps:
            tally["origin"], tally["tick"] = self._origin + _NUDGE * method.dt, method.dt
            tally["stop"] = engine.step
        else:
            _caller(take_conditions, watch)
        if self._laws:
            watch = watch._replace(law_of_row=self._laws_by_row())
            watch.laws["ceiling"] = agenda.ceilings or method.peak_constants
            watch.laws["negligible"] = _NEGLIGIBLE_CEILING * method.peak_constants
        engine.follow(watch)

    def _laws_by_row(self) -> Array:
        laws = self.method.laws
        return np.array(
            [laws.index(one) if one.law else NONE for one in self.method.rows], np.int64
        )

    def _count_for(self, program: Program, watch: Watch) -> None:
        """Write in what kernels cannot read: molecules, and the shares of species in regions."""
        engine, model = self.engine, self._model
        for name, register in program.molecules.items():
            watch.values[register] = self._molecules(name)
        regions = {share.region for share in program.shares.values()}
        counts = {one: counts_in(model, engine.box, engine.store, one) for one in regions}
        watch.inputs["tolerated"] = np.inf
        for species, region, within, whole in program.shares.values():
            if total := engine.store.population[species]:
                watch.values[within], watch.values[whole] = counts[region][species], total
            tolerated, own = watch.inputs["tolerated"], watch.inputs["source"] == species
            tolerated[own] = tolerated[own].clip(max=max(_STALE * counts[region][species], 1))

    def _molecules(self, name: str) -> int:
        model = self._model
        return int(self.engine.counts()[len(model.species) + list(model.molecules).index(name)])

    def _is_review_due(self) -> bool:
        engine, watch = self.engine, self.engine.watch
        if not (watch and self.method.dt) or engine.is_mid_step:
            return False
        molecules = self.method.program.molecules.items()
        return bool(engine.step >= watch.tally[0]["stop"]) or any(
            self._molecules(name) != watch.values[register] for name, register in molecules
        )

    def _review(self) -> None:
        """Set the next stop of an engine that takes steps, and any ceilings that it needs."""
        while True:
            engine, method, program = self.engine, self.method, self.method.program
            stop, watch = math.inf, engine.watch
            if program.shares:
                stop = (engine.step // method.steps_per_update + 1) * method.steps_per_update
            self._count_for(program, watch)
            _caller(
                review, watch, engine.counts().astype(np.int64), float(engine.step), float(stop)
            )
            self._require_sound()
            self._note_turns()
            needed = np.maximum(watch.laws["needed"], watch.laws["negligible"])
            ceilings = watch.laws["ceiling"]
            if ((watch.laws["needed"] <= ceilings) & (ceilings <= SLACK * needed)).all():
                if watch.tally[0]["stop"] > engine.step:
                    return
                continue
            self.note_truths()
            self.agenda.ceilings = (2 * needed).tolist()
            self._restart(program.laws[0].key, None)
            self._follow()
