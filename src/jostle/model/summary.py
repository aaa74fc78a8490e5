"""A model as HTML tables, for the report and for notebooks."""

from jostle.markup import Html, joined, table, tag
from jostle.model.model import Model
from jostle.model.molecules import Molecule
from jostle.model.tables import Species
from jostle.model.units import DIFFUSION, FREQUENCY, LENGTH, rate_dimension


def _place(entry: Species | Molecule) -> str:
    places = [f"on {entry.on}"] if entry.on else []
    places += [f"inside {name}" for name in entry.inside]
    places += [f"outside {name}" for name in entry.outside]
    return ", ".join(places + [f"crosses {name}" for name in getattr(entry, "crossed", ())])


def _box(model: Model) -> str:
    space = model.space
    sides = " × ".join(f"{side:g}" for side in space.size)
    boundary = space.boundary[0] if len({*space.boundary}) == 1 else ", ".join(space.boundary)
    return f"{sides} {model.units.length}, {boundary}"


def _particles(model: Model) -> list[Html | None]:
    def size(radius: float, diffusion: float | None) -> list[str]:
        return [
            model.units.show(radius, LENGTH) if radius else "",
            "" if diffusion is None else model.units.show_familiar(diffusion, DIFFUSION),
        ]

    species = [
        [
            name,
            f"{one.amount(model.space.volume):,.6g}" + " (constant)" * one.constant,
            *size(one.radius, one.diffusion),
            _place(one),
        ]
        for name, one in model.species.items()
    ]
    species += [
        [
            (one.name or f"crowders.{index}") + " (implicit)" * bool(one.implicit),
            "" if one.implicit else f"{round(one.density(model.space) * model.space.volume):,}",
            *size(one.radius, one.diffusion),
            "",
        ]
        for index, one in enumerate(model.crowders)
    ]
    sites = [
        [
            *([name, f"{one.amount(model.space):,.6g}", _place(one)] if row == 0 else [""] * 3),
            f"{sum(site.type == kind for site in one.sites)} × {kind}",
            *size(entry.radius, entry.diffusion),
            ", ".join(entry.states) if len(entry.states) > 1 else "",
        ]
        for name, one in model.molecules.items()
        for row, (kind, entry) in enumerate(one.types.items())
    ]
    return [
        table(["species", "at the start", "radius", "diffusion", "where"], species),
        table(
            ["molecule", "at the start", "where", "sites", "radius", "diffusion", "states"], sites
        ),
    ]


def _rules(model: Model) -> list[Html | None]:
    source, show = model.to_dict(), model.units.show_familiar

    def given(value: object) -> str:
        """As it was typed, since a rate's unit depends on where its reactants live."""
        bare = isinstance(value, int | float)
        return f"{value} ({model.units.length}, {model.units.time})" if bare else str(value)

    rules = [
        [
            one.name,
            str(one.equation)
            + "".join(
                f", {word} {value}"
                for word, value in (("at", one.surface), ("in", one.region), ("side:", one.side))
                if value
            ),
            given(typed.get("rate", typed.get("law"))),
            given(typed.get("reverse_rate", typed.get("reverse_law", ""))),
            "law" if "law" in typed else one.rates * (max(map(len, one.equation[:2])) > 1),
            show(one.distance, LENGTH) if one.distance else "",
        ]
        for one, typed in zip(model.reactions, source.get("reactions", ()), strict=True)
    ]
    for binding in model.bindings:
        rates = show(binding.rate, rate_dimension(2, 3)), show(binding.reverse_rate, FREQUENCY)
        rules.append([binding.name, f"{' + '.join(binding.between)} <-> bond", *rates, "", ""])
    for rule in model.transitions:
        condition = f", if {rule.condition} {rule.partner or ''}" * (rule.condition != "none")
        condition += {None: "", True: " is bound", False: " is free"}[rule.partner_bound]
        change = f"{rule.site} -> {rule.to}{condition}"
        rules.append([rule.name, change, show(rule.rate, FREQUENCY), "", "", ""])

    def settings(entry: dict[str, object], known: str) -> str:
        return ", ".join(
            f"{key} = {text if len(text := str(value)) < 120 else '[...]'}"
            for key, value in entry.items()
            if key != known
        )

    regions = source.get("regions", {}).items()
    parameters, actions = source.get("parameters", {}), source.get("actions", ())
    return [
        table(["parameter", "value"], [[name, str(value)] for name, value in parameters.items()]),
        table(
            ["action", "settings"],
            [[one.get("name", k), settings(one, "name")] for k, one in enumerate(actions)],
        ),
        table(["name", "reaction", "rate", "reverse rate", "rates", "distance"], rules),
        table(
            ["region", "shape", "settings"],
            [[name, one["shape"], settings(one, "shape")] for name, one in regions],
        ),
        table(
            ["potential", "settings"],
            [[one["kind"], settings(one, "kind")] for one in source.get("potentials", ())],
        ),
    ]


def model_html(model: Model) -> Html:
    units = model.units
    box = f"Box: {_box(model)}. Units: {units.length}, {units.time} and {units.energy}."
    return joined([tag("p", box), *_particles(model), *_rules(model)])
