"""A model in the dialect of SpringSaLaD's desktop program, which analysis scripts read by line."""

from collections.abc import Iterator

import numpy as np

from jostle.errors import InputError
from jostle.formats.springsalad.reader import CONDITIONS, LOCATIONS
from jostle.model.model import Model
from jostle.model.molecules import (
    Molecule,
    Pattern,
    all_states,
    counter_names,
    find_pattern,
    heights,
)
from jostle.model.units import DIFFUSION, FREQUENCY, LENGTH, TIME, Dimension, rate_dimension

DEFAULT_COLOUR = "GRAY"
_DIMENSIONS: dict[str, Dimension] = {
    "nm": LENGTH,
    "um": LENGTH,
    "s": TIME,
    "/s": FREQUENCY,
    "um^2/s": DIFFUSION,
    "uM/s": rate_dimension(0, 3),
    "/uM/s": rate_dimension(2, 3),
}
_WORDS = {ours: theirs for theirs, ours in (LOCATIONS | CONDITIONS).items()}


def _quoted(pattern: Pattern) -> str:
    return f"'{pattern.molecule}' : '{pattern.type}' : '{pattern.state or 'Any_State'}'"


class Writer:
    """Knows a model in SpringSaLaD's terms: its units, its origin and its counters."""

    def __init__(self, model: Model, dt: float) -> None:
        self._model = model
        self.unit = {name: model.units.convert(f"1 {name}", of) for name, of in _DIMENSIONS.items()}
        # Without a membrane, the whole box is SpringSaLaD's inside.
        self.floor, self.ceiling = heights(model.space, "inside")
        self.outside = model.space.membrane or 0.0
        run, listed = model.run, model.observe.counters
        assert run.duration is not None
        self.counters = set(
            counter_names(model.molecules, model.bindings) if listed is None else listed
        )
        sample = run.sample or run.duration / 100
        self.times = {
            "Total time": run.duration,
            "dt": dt,
            "dt_spring": run.spring_dt or dt / 10,
            "dt_data": sample,
            "dt_image": model.observe.sites or sample,
        }

    def number(self, value: float, unit: str) -> str:
        return np.format_float_positional(float(f"{value / self.unit[unit]:.12g}"), trim="0")

    def _seconds(self, time: float) -> str:
        seconds = float(self.number(time, "s"))
        return np.format_float_scientific(seconds, min_digits=2, exp_digits=1).upper()

    def text(self) -> str:
        model = self._model
        sides = (*model.space.size[:2], self.outside, self.ceiling - self.floor)
        sections = {
            "TIME INFORMATION": [
                f"{key}: {self._seconds(time)}" for key, time in self.times.items()
            ],
            "SYSTEM INFORMATION": [
                *(
                    f"L_{axis}: {self.number(side, 'um')}"
                    for axis, side in zip(("x", "y", "z_out", "z_in"), sides, strict=True)
                ),
                *self._partitions(),
            ],
            "MOLECULES": [
                line for entry in model.molecules.items() for line in self._molecule(*entry)
            ][:-1],
            "MOLECULE FILES": [f"MOLECULE: {name} null" for name in model.molecules],
            "CREATION/DECAY REACTIONS": [
                f"'{name}' : kcreate {self.number(one.creation, 'uM/s')} "
                f"kdecay {self.number(one.decay, '/s')}"
                for name, one in model.molecules.items()
            ],
            "STATE TRANSITION REACTIONS": list(self._transitions(allosteric=False)),
            "ALLOSTERIC REACTIONS": list(self._transitions(allosteric=True)),
            "BIMOLECULAR BINDING REACTIONS": list(self._bindings()),
            **self._counters(),
            "SYSTEM ANNOTATIONS": [],
            "MOLECULE ANNOTATIONS": [],
            "REACTION ANNOTATIONS": [],
            "SIMULATION STATE": [f"Runs: {model.run.replicates}"],
        }
        lines = []
        for name, body in sections.items():
            lines += [f"*** {name} ***", *([] if "INFORMATION" in name else [""]), *body, ""]
        return "\n".join(lines)

    def _partitions(self) -> Iterator[str]:
        """Cells wide enough for the solver to miss no pair."""
        molecules = self._model.molecules.values()
        radius = max(one.radius for molecule in molecules for one in molecule.types.values())
        width = 2 * (radius + 2 * self.unit["nm"])
        for axis, side in zip("xyz", self._model.space.size, strict=True):
            yield f"Partition N{axis}: {max(1, min(10, int(side / width)))}"

    def _molecule(self, name: str, molecule: Molecule) -> Iterator[str]:
        types = {
            type_name: f'TYPE: Name "{type_name}" Radius {self.number(one.radius, "nm")} '
            f"D {self.number(one.diffusion, 'um^2/s')} Color {one.colour or DEFAULT_COLOUR} STATES "
            + "".join(f'"{state}" ' for state in one.states)
            for type_name, one in molecule.types.items()
        }
        yield (
            f'MOLECULE: "{name}" {_WORDS[molecule.location]} '
            f"Number {round(molecule.amount(self._model.space))} Site_Types {len(types)} "
            f"Total_Sites {len(molecule.sites)} Total_Links {len(molecule.links)} "
            f"is2D {str(molecule.planar).lower()}"
        )
        yield from ("{", *(f"     {line}" for line in types.values()), "")
        for number, site in enumerate(molecule.sites):
            location, state = _WORDS[molecule.location_of(number)], molecule.state_of(number)
            x, y, z = (self.number(along, "nm") for along in site.position)
            yield f"     SITE {number} : {location} : Initial State '{state}'"
            yield from (f"          {types[site.type]}", f"          x {x} y {y} z {z} ")
        yield ""
        yield from (f"     LINK: Site {one} ::: Site {two}" for one, two in molecule.links)
        yield from ("", f"     Initial_Positions: {'Set' if molecule.positions else 'Random'}")
        if molecule.positions:
            points = np.subtract(molecule.positions, (0, 0, self.floor))
            for axis, values in zip("xyz", points.T, strict=True):
                yield f"     {axis}: {' '.join(self.number(value, 'nm') for value in values)}"
        yield from ("}", "")

    def _transitions(self, allosteric: bool) -> Iterator[str]:
        molecules = self._model.molecules
        for rule in self._model.transitions:
            if (rule.condition == "allosteric") != allosteric:
                continue
            if rule.partner_bound is not None:
                raise InputError(f"'{rule.label}': SpringSaLaD has nothing like partner_bound")
            site = find_pattern(molecules, rule.site, allosteric)
            partner = find_pattern(molecules, rule.partner or rule.site, allosteric)
            subject, condition = _quoted(site), f" Condition {_WORDS.get(rule.condition)}"
            if allosteric:
                subject = f"'{site.molecule}' : Site {site.site} : '{site.state}'"
                condition = f"Allosteric_Site {partner.site} State '{partner.state or 'Any_State'}'"
            elif rule.partner:
                condition += f" {_quoted(partner)}"
            rate = self.number(rule.rate, "/s")
            yield f"'{rule.label}' ::     {subject} --> '{rule.to}'  Rate {rate} {condition}"

    def _bindings(self) -> Iterator[str]:
        for rule in self._model.bindings:
            one, two = (_quoted(find_pattern(self._model.molecules, end)) for end in rule.between)
            yield (
                f"'{rule.label}'       {one}  +  {two}  kon {self.number(rule.rate, '/uM/s')}  "
                f"koff {self.number(rule.reverse_rate, '/s')}  "
                f"Bond_Length {self.number(rule.length, 'nm')}"
            )

    def _counters(self) -> dict[str, list[str]]:
        model = self._model

        def measure(*names: object) -> str:
            what = " : ".join(map(str, names))
            words = ("Total", "Free", "Bound")
            asked = [word for word in words if f"{word.upper()} {what}" in self.counters]
            quoted = " : ".join(f"'{name}'" for name in names)
            return f"{quoted} : Measure {' '.join(asked) or 'None'} "

        return {
            "MOLECULE COUNTERS": list(map(measure, model.molecules)),
            "STATE COUNTERS": [measure(*state[:3]) for state in all_states(model.molecules)],
            "BOND COUNTERS": [
                f"'{rule.label}' : "
                + ("Counted" if f"BONDS {rule.label}" in self.counters else "Not_Counted")
                for rule in model.bindings
            ],
            "SITE PROPERTY COUNTERS": [
                f"'{name}' Site {site} :  Track Properties "
                + str(f"SITE {name} : {site}" in self.counters).lower()
                for name, molecule in model.molecules.items()
                for site in range(len(molecule.sites))
            ],
            "CLUSTER COUNTERS": ["Track_Clusters: true"],
        }
