"""A file's species, reactions and surface rates as `[species]` and `[[reactions]]`.

Each state of a species, on each surface that it can get to, is a species of the model: a *form*.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from jostle.formats.smoldyn.config import ALL, BEHIND, BOUND, FREE, Config, Kind
from jostle.formats.smoldyn.numbers import Value, times
from jostle.formats.smoldyn.reactions import Network, Reaction
from jostle.formats.smoldyn.source import Line
from jostle.formats.smoldyn.space import Space, free_name
from jostle.formats.smoldyn.surfaces import SIDES
from jostle.model.names import RESERVED_NAMES
from jostle.model.units import DIFFUSION, FREQUENCY, LENGTH, PURE, SPEED, Dimension

Settings = Mapping[tuple[str, ...], Any]
_SIDE_OF = {FREE: "outside", BEHIND: "inside"} | SIDES
_MEETS = {"transmit": "pass", "multiple": "reflect"}
_KEY_OF = {
    "reaction_rate": "rate",
    "reaction_production": "rate",
    "reaction_probability": "probability",
}
_MOST_NAMED = 4


class Form(NamedTuple):
    species: str
    state: str
    host: str | None = None


class Exchange(NamedTuple):
    """Something that a surface does to one molecule."""

    species: str
    surface: str
    before: str  # states
    after: str
    product: str
    key: str  # "rate" or "probability"


def exchanges(
    settings: Settings, keys: Iterable[tuple[str, ...]]
) -> dict[Exchange, tuple[Value, Line]]:
    """Those that are in force, for the species and surfaces of some `keys` of the settings."""
    found: dict[Exchange, tuple[Value, Line]] = {}
    for key in keys:
        if key[0] == "rate":
            (_, species, surface, before, after), (word, value, new, line) = key, settings[key]
            face = {FREE: "front", BEHIND: "back"}.get(before)
            is_live = not face or settings["action", species, FREE, surface, face][0] == "multiple"
            if is_live and (before, species) != (after, new or species):
                found[Exchange(species, surface, before, after, new or species, word)] = value, line
        elif key[0] == "action" and settings[key][1] not in (None, key[1]):
            (_, species, state, surface, face), (does, new, line) = key, settings[key]
            with line.blamed():
                if state != FREE or does not in ("reflect", "transmit", "absorb"):
                    raise ValueError(
                        "only a free molecule that is reflected or transmitted can change species"
                    )
            before, after = (FREE, BEHIND) if face == "front" else (BEHIND, FREE)
            if does != "absorb":
                found[
                    Exchange(
                        species,
                        surface,
                        before,
                        before if does == "reflect" else after,
                        new,
                        "probability",
                    )
                ] = 1.0, line
    # The model tries the chances of a bound molecule in turn, while these hold as they are typed.
    left: dict[tuple[str, ...], float] = defaultdict(lambda: 1.0)
    for one, (chance, line) in found.items():
        if one.key == "probability" and one.before in BOUND and isinstance(chance, float):
            found[one] = chance / max(left[one[:3]], chance, 1e-300), line
            left[one[:3]] -= chance
    return found


def _listed(texts: Iterable[str]) -> str:
    texts = [*dict.fromkeys(texts)]
    return "; ".join(texts[:_MOST_NAMED]) + f"; and {len(texts) - _MOST_NAMED:,} more" * (
        len(texts) > _MOST_NAMED
    )


class Chemistry:
    """`later` are the exchanges and the rates that only commands bring into force."""

    def __init__(
        self,
        config: Config,
        network: Network,
        space: Space,
        seeds: Iterable[Form],
        later: tuple[Mapping[Exchange, tuple[Value, Line]], Iterable[tuple[str, ...]]],
        lines: dict[str, Line],
    ) -> None:
        self._config, self._network, self._space, self._lines = config, network, space, lines
        self._changed = set(later[1])
        present = exchanges(config.settings, config.settings)
        every = {one: (0.0, line) for one, (_, line) in later[0].items()} | present
        self._exchanges = {one: value for one, value in every.items() if one.surface in space.hosts}
        self._bound: dict[str, dict[Form, None]] = defaultdict(dict)
        self._find_forms(seeds)
        self.names: dict[Form, str] = {}
        self.species: dict[str, dict[str, Any]] = {}
        for name in config.species:
            for form in (
                Form(name, FREE),
                *sorted(self._bound[name], key=lambda one: (BOUND.index(one.state), one)),
            ):
                self._add_species(form)
        self.reactions: list[dict[str, Any]] = []
        self._labels: set[str] = set()
        self._rows: dict[object, list[tuple[int, float]]] = defaultdict(
            list
        )  # with a rate's factor
        self._findings: dict[str, list[str]] = defaultdict(list)
        for exchange, (value, line) in self._exchanges.items():
            self._add_exchange(exchange, value, line)
        for reaction in network.reactions.values():
            with reaction.family.line.blamed():
                self._add_reaction(reaction)
        self._remark()

    def forms(self, kinds: Iterable[Kind], host: str | None = None) -> list[str]:
        found = (form for kind in kinds for form in self._forms_of(*kind))
        return [*dict.fromkeys(self.names[form] for form in found if host in (None, form.host))]

    def _forms_of(self, species: str, state: str) -> list[Form]:
        free = [Form(species, FREE)] * (state in (FREE, BEHIND, ALL))
        return free + [one for one in self._bound[species] if state in (one.state, ALL)]

    def _form_at(self, species: str, state: str, surface: str) -> Form:
        return (
            Form(species, state, self._space.hosts[surface])
            if state in BOUND
            else Form(species, FREE)
        )

    def _find_forms(self, seeds: Iterable[Form]) -> None:
        reactions = [
            one
            for one in self._network.reactions.values()
            if any(state in BOUND for _, state in one.products)
        ]
        found = [*seeds]
        while True:
            for one in self._exchanges:
                if self._form_at(one.species, one.before, one.surface) in self._forms_of(
                    one.species, one.before
                ):
                    found.append(self._form_at(one.product, one.after, one.surface))
            for reaction in reactions:
                with reaction.family.line.blamed():
                    found += (form for _, products in self._versions(reaction) for form in products)
            fresh = [form for form in found if form.host and form not in self._bound[form.species]]
            if not fresh:
                return
            for form in fresh:
                self._bound[form.species][form] = None
            found = []

    def _add_species(self, form: Form) -> None:
        config, (name, state, host) = self._config, form
        several = sum(one.state == state for one in self._bound[name]) > 1
        wanted = f"{name}({state}{f', {host}' * several})" if host else name
        taken = (
            self.species.keys() | (config.species.keys() - {name})
            if host or len(config.species) < 50
            else self.species
        )
        own = self.names[form] = free_name(wanted, taken)
        table: dict[str, Any] = {"diffusion": config.settings.get(("difc", name, state), 0.0)}
        if own != name:
            table["counted_as"] = self.names[Form(name, FREE)] if name in RESERVED_NAMES else name
        if host:
            table |= {"on": host} | ({"side": SIDES[state]} if state in SIDES else {})
        if any(drift := config.settings.get(("drift", name, state), ())):
            table["drift"] = drift
        meets: dict[str, Any] = {} if host else dict(self._space.walls)
        for surface, region in self._space.surfaces.items():
            keys = {side: ("action", name, state, surface, face) for face, side in SIDES.items()}
            faces = {side: self._meets(config.settings.get(key)) for side, key in keys.items()}
            if self._space.hosts[surface] == host:
                continue
            if len({*faces.values()}) > 1 or self._changed & {*keys.values()}:
                meets[region] = faces
            elif faces["outside"] != "pass":
                meets[region] = faces["outside"]
        self.species[own] = table | ({"meets": meets} if meets else {})
        self._lines[f"species.{own}"] = config.species[name]

    @staticmethod
    def _meets(action: tuple[str, str | None, Line] | None) -> str:
        return _MEETS.get(action[0], action[0]) if action else "pass"

    def _equation(self, reactants: Iterable[Form], products: Iterable[Form]) -> str:
        def side(forms: Iterable[Form]) -> str:
            names = (self.names[form] for form in forms)
            return (
                " + ".join(
                    one if re.fullmatch(r"[A-Za-z]\w*(\(\w+\))?", one) else f'"{one}"'
                    for one in names
                )
                or "0"
            )

        return f"{side(reactants)} -> {side(products)}"

    def _append(
        self, source: object, label: str, table: dict[str, Any], line: Line, factor: float = 1.0
    ) -> None:
        name = free_name(label, self._labels)
        self._labels.add(name)
        self._rows[source].append((len(self.reactions), factor))
        self._lines[f"reactions.{len(self.reactions)}"] = line
        self.reactions.append({"name": name, **table})

    def _add_exchange(self, exchange: Exchange, value: Value, line: Line) -> None:
        species, surface, before, after, product, key = exchange
        reactant, region = self._form_at(species, before, surface), self._space.surfaces[surface]
        if reactant not in self.names:
            return
        made = self._form_at(product, after, surface)
        table = {"equation": self._equation([reactant], [made]), key: value}
        if not reactant.host:
            table |= {"surface": region, "reactant_side": _SIDE_OF[before]}
        elif reactant.host != region:
            table["region"] = region
        table |= {} if made.host else {"side": _SIDE_OF[after]}
        states = (one.replace(FREE, "fsoln") for one in (before, after))
        self._append(exchange, f"{species} {' to '.join(states)} at {surface}", table, line)

    def _versions(self, reaction: Reaction) -> Iterator[tuple[tuple[Form, ...], list[Form]]]:
        """The forms of its reactants and products, for each choice of states and surfaces."""
        surface, setting = reaction.family.places.get("surface"), self._network.setting
        host = self._space.hosts.get(surface or "")
        heirs = setting(reaction, "reaction_intersurface")
        if self._keeps_places(reaction):
            heirs = ["r1", "r2"]
        seen = set()
        for forms in itertools.product(*(self._forms_of(*kind) for kind in reaction.reactants)):
            hosts = [form.host for form in forms if form.host] if forms else [host] * bool(host)
            is_repeat = reaction.reactants[::-1] == reaction.reactants and forms[::-1] in seen
            if (
                is_repeat
                or (surface and host not in hosts)
                or (len({*hosts}) > 1 and heirs is None)
            ):
                continue
            seen.add(forms)
            products = []
            for place, (species, state) in enumerate(reaction.products):
                if state in BOUND and not hosts:
                    raise ValueError(
                        f"{species}({state}) is bound, and there is no surface to put it on"
                    )
                heir = -1 if [*(heirs or ()), *[""] * len(reaction.products)][place] == "r2" else 0
                products.append(
                    Form(species, state, hosts[heir]) if state in BOUND else Form(species, FREE)
                )
            yield forms, products

    def _keeps_places(self, reaction: Reaction) -> bool:
        placement = self._network.setting(reaction, "product_placement") or {}
        return (
            placement.get("kind") == "bounce"
            or self._network.setting(reaction, "confspread_radius") is not None
        )

    def _factor(self, reaction: Reaction, forms: tuple[Form, ...]) -> float:
        """Of the model's rate over the file's, so that a pair gets Smoldyn's distance."""
        if len(forms) < 2 or self._network.setting(reaction, "confspread_radius") is not None:
            return reaction.ways
        one_is_bound = sum(state in BOUND for _, state in reaction.reactants) == 1
        own = (1 + (forms[0].species == forms[1].species)) * (1 + one_is_bound)
        return (
            reaction.ways
            * own
            / (1 + (forms[0] == forms[1]))
            / (1 + (bool(forms[0].host) != bool(forms[1].host)))
        )

    def _pace(
        self, reaction: Reaction, settings: Settings, factor: float
    ) -> dict[str, tuple[Any, Dimension]]:
        """The keys that say how fast it is, each with its dimension."""

        def setting(statement: str) -> Any:
            return settings.get(
                ("reaction", reaction.name, statement),
                settings.get(("reaction", reaction.family.name, statement)),
            )

        order, rate, chance = (
            len(reaction.reactants),
            setting("reaction_rate"),
            setting("reaction_probability"),
        )
        spread, radius, made = map(
            setting, ("confspread_radius", "binding_radius", "reaction_production")
        )
        found: dict[str, tuple[Any, Dimension]] = {}
        if made is not None and rate is None:
            return {"rate": (times(made, factor / self._config.times["time_step"]), FREQUENCY)}
        if spread is not None or (radius and rate is None):
            found["distance"] = (radius if spread is None else spread), LENGTH
        if rate is not None or not (found or (order == 1 and chance is not None)):
            dimension = self._network.rate_dimension(
                reaction.family, is_first_order=spread is not None
            )
            found["rate"] = times(0.0 if rate is None else rate, factor), dimension
        if "rate" not in found or (chance is not None and spread is None and order == 2):
            found["probability"] = (1.0 if chance is None else chance), PURE
        return found

    def _add_reaction(self, reaction: Reaction) -> None:
        space, setting, family = self._space, self._network.setting, reaction.family
        compartment = family.places.get("compartment")
        region = space.compartment(compartment) if compartment else None
        if compartment and region is None:
            return
        for forms, products in self._versions(reaction):
            if forms == tuple(products) and len(forms) < 2:
                continue
            factor = self._factor(reaction, forms)
            pace = {
                key: value
                for key, (value, _) in self._pace(reaction, self._config.settings, factor).items()
            }
            is_idle = (
                pace.get("rate") == 0
                and setting(reaction, "reaction_rate") is None
                and setting(reaction, "reaction_production") is None
            )
            if is_idle and not any(
                key[:2] in (("reaction", reaction.name), ("reaction", family.name))
                for key in self._changed
            ):
                self._findings["idle"].append(family.name)
                return
            free = [_SIDE_OF[state] for _, state in reaction.products if state not in BOUND]
            hosts, heirs = (
                [form.host for form in forms if form.host],
                setting(reaction, "reaction_intersurface") or (),
            )
            # Free products start at the surface of the first reactant.
            is_swapped = not self._keeps_places(reaction) and any(
                heir == "r2" and not form.host for heir, form in zip(heirs, products, strict=False)
            )
            table = {
                "equation": self._equation(forms[::-1] if is_swapped else forms, products),
                **pace,
            }
            if setting(reaction, "confspread_radius") is not None:
                table |= {"placement": {"kind": "in_place"}} | (
                    {"rates": "volume"} if "rate" in pace else {}
                )
            elif (
                "rate" in pace
                and len(forms) == 2
                and (len(hosts) == 2 or self._config.dimension == 2)
            ):
                table["rates"] = "nominal"
            elif (
                setting(reaction, "reaction_production") is not None
                and setting(reaction, "reaction_rate") is None
            ):
                table["rates"] = "total"
            placement = setting(reaction, "product_placement")
            if placement and (
                placement.get("kind", "apart") not in ("apart", "together") or len(products) > 1
            ):
                table.setdefault("placement", placement)
            if sorted(forms) == sorted(products):
                table.setdefault("placement", {"rebinding": 0.2})
            if len(hosts) == 1 < len(forms):
                state = next(
                    state
                    for form, (_, state) in zip(forms, reaction.reactants, strict=True)
                    if not form.host
                )
                table |= {} if state == ALL else {"reactant_side": _SIDE_OF[state]}
            table |= self._place(reaction, region, products)
            if free and (hosts or "surface" in family.places):
                table |= {"side": free[0]} if len({*free}) == 1 else {"product_sides": free}
            self._append(reaction.name, reaction.name, table, family.line, factor)
            self._note(reaction, forms, products, table)

    def _place(
        self, reaction: Reaction, region: str | None, products: list[Form]
    ) -> dict[str, str]:
        space, surface = self._space, reaction.family.places.get("surface")
        found = {"region": region} if region else {}
        if surface and not reaction.reactants:
            found["surface"] = space.surfaces[surface]
        elif surface and space.hosts[surface] != space.surfaces[surface]:
            if region:
                raise ValueError(
                    "a compartment beside a surface that has neighbours in others is not supported"
                )
            found["region"] = space.surfaces[surface]
        return found

    def _note(
        self,
        reaction: Reaction,
        forms: tuple[Form, ...],
        products: list[Form],
        table: Mapping[str, Any],
    ) -> None:
        rate, name, found = table.get("rate"), reaction.family.name, self._findings
        hosts = [form.host for form in forms if form.host]
        if (
            len(hosts) == 2
            and hosts[0] == hosts[1]
            and len(self._space.regions[hosts[0]].get("panels", "many")) > 1
        ):
            found["panels"].append(name)
        if len(forms) < 2 or not rate or table.get("rates") == "volume":
            return
        if forms[0] == forms[1]:
            found["like"].append(f"{name} makes {rate:.4g} [{self.names[forms[0]]}]² events")
        elif forms[0].species == forms[1].species:
            found["like"].append(f"{name} runs at {rate:.4g}, twice its typed rate")
        if len(hosts) == 1:
            face = {"outside": "from the front", "inside": "from the back"}.get(
                table.get("reactant_side", ""), "from each side"
            )
            found["sides"].append(f"{name} at {rate:.4g} {face}")

    def _remark(self) -> None:
        rates = {one["equation"]: one for one in self.reactions if one.get("rate")}
        for equation, forward in rates.items():
            left, right = equation.split(" -> ")
            back = rates.get(f"{right} -> {left}") or rates.get(
                f"{right} -> {' + '.join(left.split(' + ')[::-1])}"
            )
            if back and " + " in left and " + " not in right and "rates" not in forward:
                is_kept = back.get("placement", {}).get("kind", "apart") == "apart"
                more = (
                    ""
                    if is_kept
                    else ", or more, since its placement makes no allowance for rebinding"
                )
                self._findings["reversible"].append(
                    f"{forward['name']} has K = {forward['rate'] / back['rate']:.4g}{more}"
                )
        tables = (one.get("meets", {}).values() for one in self.species.values())
        if any(
            "absorb" in (one.values() if isinstance(one, dict) else [one])
            for own in tables
            for one in own
        ):
            self._config.remark(
                "Absorbing surfaces also take the molecules that touch them and return within a "
                "step, so they act where they are. In Smoldyn that depends on the step."
            )
        texts = {
            "like": "Two molecules of one name count as a like pair, as in Smoldyn",
            "sides": "A free molecule meets a bound one at the typed rate on each allowed side",
            "reversible": "Both rates of a reversible pair are macroscopic, and placement sets "
            "only the rebinding",
            "panels": "Bound molecules react across the edges of panels, unlike in Smoldyn",
            "idle": "These have no rate, radius or chance, and never happen",
        }
        for topic in filter(self._findings.get, texts):
            self._config.remark(f"{texts[topic]}: {_listed(self._findings[topic])}.")

    def changes(
        self, settings: Settings, touched: Iterable[tuple[str, ...]], start: float
    ) -> dict[str, Any]:
        """The `set` of an action, for a command that has left these settings."""
        found: dict[str, tuple[Any, Dimension]] = {}
        for key in dict.fromkeys(touched):
            if key[0] == "reaction":
                found |= self._changed_paces(key[1], key[2], settings)
            elif key[0] in ("difc", "drift"):
                word, dimension = ("diffusion", DIFFUSION) if key[0] == "difc" else ("drift", SPEED)
                forms = self.forms([(key[1], key[2])])
                found |= {f"species.{name}.{word}": (settings[key], dimension) for name in forms}
            else:
                found |= self._changed_at_surface(key, settings)
        typed = self._config.numbers.typed
        return {
            key: one if isinstance(one, str | list) else typed(one, dimension, start)
            for key, (one, dimension) in found.items()
        }

    def _changed_paces(
        self, name: str, statement: str, settings: Settings
    ) -> dict[str, tuple[Any, Dimension]]:
        network = self._network
        found: dict[str, tuple[Any, Dimension]] = {}
        family = network.families.get(name)
        for reaction in family.members.values() if family else [network.reactions[name]]:
            for index, factor in self._rows[reaction.name]:
                pace = self._pace(reaction, settings, factor)
                if pace.keys() != self.reactions[index].keys() & {
                    "rate",
                    "distance",
                    "probability",
                }:
                    raise ValueError(
                        f"{name} must be given in one way throughout: by a rate, or else by a "
                        "radius or a chance"
                    )
                # The others may have been set since, if this command repeats or has a condition.
                for key in pace.keys() & {_KEY_OF.get(statement, "distance")}:
                    found[f"reactions.{index}.{key}"] = pace[key]
        return found

    def _changed_at_surface(
        self, key: tuple[str, ...], settings: Settings
    ) -> dict[str, tuple[Any, Dimension]]:
        species, surface = key[1], key[3 if key[0] == "action" else 2]
        found: dict[str, tuple[Any, Dimension]] = {}
        if surface not in self._space.surfaces:
            return {}
        for form in self._forms_of(species, key[2]) if key[0] == "action" else ():
            if form.host != self._space.hosts[surface]:
                face = f"{self._space.surfaces[surface]}.{SIDES[key[4]]}"
                path = f"species.{self.names[form]}.meets.{face}"
                found[path] = self._meets(settings[key]), PURE
        live = exchanges(settings, (one for one in settings if one[1] == species))
        before = (
            key[3]
            if key[0] == "rate"
            else (FREE if key[4] == "front" else BEHIND) * (key[2] == FREE)
        )
        for exchange in (one for one in self._exchanges if one[:3] == (species, surface, before)):
            if key[0] == "rate" and exchange.after != key[4] and exchange.key == "rate":
                continue
            dimension = PURE if exchange.key != "rate" else FREQUENCY if before in BOUND else SPEED
            for index, _ in self._rows[exchange]:
                found[f"reactions.{index}.{exchange.key}"] = (
                    live.get(exchange, (0.0,))[0],
                    dimension,
                )
        return found

    def labels(self, reaction: str) -> list[str]:
        """Of the model's reactions that stand for one of the file's."""
        return [self.reactions[index]["name"] for index, _ in self._rows[reaction]]
