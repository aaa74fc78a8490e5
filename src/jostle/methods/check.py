"""What a method would do with a model, worked out without running it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jostle.engine.memory import show_bytes
from jostle.formats.model_file import ModelSource, resolve
from jostle.methods import prepare
from jostle.model.model import Model
from jostle.model.units import FREQUENCY, LENGTH, SPEED, TIME, rate_dimension
from jostle.setup.plans import ReactionPlan


@dataclass(frozen=True)
class Check:
    """The findings of `jostle.check`, in the model's units. `print` lays them out.

    Attributes:
        model: with the overrides.
        reactions: what the method does with each direction of each reaction.
        volume_fraction: the share of the volume that particles fill at the start.
        dt, recommended_dt: the step, and the longest that is advised [time].
        memory: for the state of one replicate [bytes].
        notices, warnings: what a run would report before it starts.
    """

    model: Model
    reactions: tuple[ReactionPlan, ...]
    volume_fraction: float
    dt: float | None
    recommended_dt: float | None
    memory: float
    notices: tuple[str, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        model, show = self.model, self.model.units.show
        facts = [
            ["method", str(model.run.method)],
            ["volume fraction", f"{self.volume_fraction:.1%}"],
        ]
        if self.dt and self.recommended_dt and model.run.duration:
            facts += [
                ["dt", f"{show(self.dt, TIME)} ({round(model.run.duration / self.dt):,} steps)"],
                ["recommended dt", f"{show(self.recommended_dt, TIME)} or less"],
            ]
        facts.append(["memory", f"{show_bytes(self.memory)} for the state of one replicate"])
        sections = [aligned(facts)]
        if self.reactions:
            sections.append(aligned([_HEADINGS, *map(self._row, self.reactions)]))
        notes = [f"notice: {text}" for text in self.notices]
        notes += [f"warning: {text}" for text in self.warnings] or ["No warnings."]
        return "\n\n".join([*sections, "\n".join(notes)])

    def _row(self, plan: ReactionPlan) -> list[str]:
        units = self.model.units
        bulk = rate_dimension(plan.order, 2 if plan.on_surface else self.model.space.dimension)
        chance = "-" if plan.step_probability is None else f"{plan.step_probability:.3g}"
        if plan.is_contact:
            bulk = SPEED
            chance = "-" if plan.hit_probability is None else f"{plan.hit_probability:.3g} per hit"
        return [
            plan.label,
            "-" if plan.bulk_rate is None else units.show_familiar(plan.bulk_rate, bulk),
            "-" if plan.distance is None else units.show(plan.distance, LENGTH),
            "-" if plan.microscopic_rate is None else units.show(plan.microscopic_rate, FREQUENCY),
            chance,
            "-" if plan.share_of_limit is None else f"{plan.share_of_limit:.1%}",
        ]


_HEADINGS = [
    "reaction",
    "bulk rate",
    "distance",
    "microscopic rate",
    "probability per step",
    "share of diffusion limit",
]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Rows of text as a table."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def check(
    model: ModelSource,
    *,
    method: str | None = None,
    dt: str | float | None = None,
    duration: str | float | None = None,
    sample: str | float | None = None,
    changes: Mapping[str, Any] | None = None,
) -> Check:
    """Work out what `jostle.run` would do, or raise its InputError.

    Args:
        model, method, dt, duration, sample, changes: as in `jostle.run`.
    """
    model = resolve(model, changes, method=method, dt=dt, duration=duration, sample=sample)
    prepared = prepare(model)
    prepared.observers()
    return Check(
        model=model,
        reactions=tuple(prepared.reactions),
        volume_fraction=prepared.volume_fraction(),
        dt=prepared.dt,
        recommended_dt=prepared.recommended_dt,
        memory=prepared.memory,
        notices=tuple(text for level, text in prepared.notes if level == "notice"),
        warnings=tuple(text for level, text in prepared.notes if level == "warning"),
    )
