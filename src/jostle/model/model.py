"""The model: what the user means, validated, immutable and free of any method."""

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, ValidationInfo, field_validator

from jostle.errors import InputError
from jostle.model import overrides
from jostle.model.actions import Action
from jostle.model.bodies import attach_meshes, require_sides, resolved
from jostle.model.confinement import MEMBRANE, check_clearance, check_regions, confine, site_species
from jostle.model.crowders import CROWDER_AMOUNTS, Crowders, check_crowders
from jostle.model.fields import (
    Context,
    Label,
    Table,
    complaint,
    validate,
    whole,
)
from jostle.model.formulas.scope import Countable, Scope
from jostle.model.frozen import FrozenDict, FrozenError, FrozenList
from jostle.model.molecules import Binding, Molecule, Transition, check_molecules
from jostle.model.motifs import check_observables
from jostle.model.names import check_species_name
from jostle.model.plausibility import doubts
from jostle.model.potentials import Potential, tabulate_functions
from jostle.model.regions import Region
from jostle.model.remark import Remark
from jostle.model.script import Script
from jostle.model.tables import AXES, Observe, Reaction, Run, Space, Species
from jostle.model.units import (
    DEFAULT_UNITS,
    LENGTH,
    ROOM_TEMPERATURE,
    TEMPERATURE,
    Dimension,
    Units,
    parse_unit,
)

FORMAT = 1
_Sphere = TypeVar("_Sphere", Species, Crowders)


class UnitNames(Table):
    """`[units]`: those of `length`, `time` and `energy`, for bare numbers and for results."""

    length: str | None = None
    time: str | None = None
    energy: str | None = None

    @field_validator("length", "time", "energy")
    @classmethod
    def _of_its_dimension(cls, name: str, info: ValidationInfo) -> str:
        key = str(info.field_name)
        if parse_unit(name, ROOM_TEMPERATURE)[1] != Dimension(**{key: 1}):
            raise ValueError(f'is not a unit of {key}; use one like "{DEFAULT_UNITS[key]}"')
        return name


class _Document(Table):
    format: Annotated[int, whole(1, FORMAT)] = FORMAT
    units: UnitNames | None = None
    parameters: dict[str, Any] = {}  # noqa: RUF012
    space: Space
    species: dict[Annotated[str, AfterValidator(check_species_name)], Species] = {}  # noqa: RUF012
    regions: dict[Annotated[str, AfterValidator(check_species_name)], Region] = {}  # noqa: RUF012
    crowders: tuple[Crowders, ...] = ()
    potentials: tuple[Potential, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    molecules: dict[Label, Molecule] = {}  # noqa: RUF012
    bindings: tuple[Binding, ...] = ()
    transitions: tuple[Transition, ...] = ()
    actions: tuple[Action, ...] = ()
    observe: Observe = Observe.model_construct()
    run: Run = Run.model_construct()


class Model:
    """A model, built from the same tables as a model file.

    A quantity is a string with its unit, a Pint quantity, a bare number in `units`, or a formula
    such as "= 2 * k". Attributes give the values as floats in the model's units. Raises InputError,
    naming each bad key. `jostle.Builder` makes one step by step.

    Args:
        tables: each as a dict or a list of dicts. The class of its attribute describes the keys.
        format: the version of the model file.
        units: the names of those of `length`, `time` and `energy`.
        parameters: quantities and formulas, by name.
        space: the box. It is required.
        species, regions, molecules: a table for each, by name.
        crowders, potentials, reactions, bindings, transitions, actions: a list of tables.
        observe: what to record.
        run: the method and its settings.

    >>> model = Model(
    ...     space={"size": ["1 um", "1 um", "1 um"]},
    ...     species={"A": {"diffusion": "1 um^2/s", "count": 100}},
    ...     reactions=[{"equation": "A -> 0", "rate": "2 /s"}],
    ... )
    >>> model.space.size
    (1000.0, 1000.0, 1000.0)
    >>> model.replace({"reactions.0.rate": "3 /s"}).reactions[0].rate
    3.0
    """

    units: Units
    parameters: Mapping[str, float]  # at time 0, but for those that follow species or the time
    space: Space
    species: Mapping[str, Species]
    regions: Mapping[str, Region]  # with the plane of `space.membrane`, if there is one
    crowders: tuple[Crowders, ...]
    particles: Mapping[str, Species]  # the species, the explicit crowders, and the types of site
    potentials: tuple[Potential, ...]
    reactions: tuple[Reaction, ...]
    molecules: Mapping[str, Molecule]
    bindings: tuple[Binding, ...]
    transitions: tuple[Transition, ...]
    actions: tuple[Action, ...]
    observe: Observe
    run: Run
    _scope: Scope
    _script: Script
    _source: dict[str, Any]
    _keys: dict[str, str]
    _overlapping: frozenset[frozenset[str]]
    _assumptions: tuple[Remark, ...] = ()  # made by the reader of another format

    def __init__(self, /, **tables: Any) -> None:
        source = attach_meshes(_plain_data(tables, ""), Path())
        if isinstance(version := source.get("format"), int) and version > FORMAT:
            raise InputError(f"format = {version}: this Jostle reads format {FORMAT}; upgrade it")
        context, scope = _context(source)
        tabulate_functions(source.get("potentials"), context.units)
        document = validate(_Document, source, context)
        space, regions = document.space, _with_membrane(document)
        regions = resolved(regions, source.get("regions", {}), space, context.units)
        check_regions(regions, space)
        species = {
            name: confine(
                f"species.{name}",
                _with_stokes_einstein(_without_particles(entry), space, context.units),
                regions,
                space,
            )
            for name, entry in document.species.items()
        }
        tables = {key: FrozenList(one) if type(one) is tuple else one for key, one in document}
        vars(self).update(tables, _source=source, units=context.units, _scope=scope)
        crowders = FrozenList(
            _with_stokes_einstein(entry, document.space, context.units)
            for entry in document.crowders
        )
        check_crowders(crowders, document.space, set(species))
        vars(self).update(
            parameters=FrozenDict(
                {k: scope.values[k] for k in document.parameters if k in scope.values}
            ),
            species=FrozenDict(species),
            molecules=FrozenDict(document.molecules),
            crowders=crowders,
            regions=FrozenDict(regions),
            _keys=_particle_keys(document),
            _overlapping=frozenset(map(frozenset, space.may_overlap)),
            particles=FrozenDict(
                species
                | _explicit_crowders(crowders, space)
                | site_species(document.molecules, regions, space)
            ),
        )
        _check_whole(self)
        vars(self)["_script"] = Script(self, scope)

    def __setattr__(self, name: str, value: object) -> None:
        raise FrozenError

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._meaning() == other._meaning()

    def __reduce__(self) -> tuple[Any, ...]:
        return from_source, (self._source,)

    def __repr__(self) -> str:
        return (
            f"<jostle.Model: {len(self.species) + len(self.molecules)} species, "
            f"{len(self.reactions + self.bindings + self.transitions)} reactions, "
            f"{self.space.dimension}D>"
        )

    def _repr_html_(self) -> str:
        from jostle.model.summary import model_html

        return model_html(self)

    def _meaning(self) -> dict[str, Any]:
        units = self.units.length, self.units.time, self.units.energy
        order = [*self.species, *self.molecules]
        return {**vars(self), "_source": order, "_assumptions": (), "_script": None, "units": units}

    def to_dict(self) -> dict[str, Any]:
        """The tables as they were given, so that `Model(**model.to_dict()) == model`."""
        return {"format": FORMAT, **copy.deepcopy(self._source)}

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A copy with `changes`: values by dotted key. None removes a key."""
        return type(self)(**changed(self._source, changes))._remarked(self._assumptions, changes)

    def _remarked(self, remarks: Iterable[Remark], changes: Iterable[str]) -> Self:
        """Attach to a new model the remarks that its overrides leave true."""
        overridden = tuple(f"{key}." for key in changes)
        kept = (one for one in remarks if not f"{one.key}.".startswith(overridden))
        vars(self)["_assumptions"] = tuple(kept)
        return self

    @property
    def _remarks(self) -> tuple[Remark, ...]:
        return *self._assumptions, *doubts(self)

    @property
    def _hosts(self) -> dict[str, str | None]:
        """By species: the surface that it is on."""
        return {name: species.on for name, species in self.species.items()}

    @property
    def _columns(self) -> dict[str, list[int]]:
        """By column of the counts: the numbers of the species and molecules that add up to it."""
        names = [one.counted_as or name for name, one in self.species.items()]
        columns: dict[str, list[int]] = {}
        for number, name in enumerate([*names, *self.molecules]):
            columns.setdefault(name, []).append(number)
        return columns

    @property
    def _has_forms(self) -> bool:
        """Whether any species is counted under another name."""
        return any(one.counted_as not in (None, name) for name, one in self.species.items())

    def key_of(self, name: str) -> str:
        """The dotted key of the table that defines the particle `name`."""
        return self._keys[name]

    def amount_key(self, name: str) -> str:
        """The key by which the amount of the particle `name` was given, or else its table."""
        key = self.key_of(name)
        if key.startswith("molecules"):
            key = key.rpartition(".types.")[0]
        table, _, place = key.partition(".")
        entry = self._source[table][int(place) if table == "crowders" else place]
        return next((f"{key}.{one}" for one in (*CROWDER_AMOUNTS, "copies") if one in entry), key)

    def excludes(self, first: str, second: str) -> bool:
        """Whether particles `first` and `second` exclude each other, where a method has radii."""
        pair = self.particles[first], self.particles[second]
        return (
            pair[0].radius + pair[1].radius > 0
            and not (pair[0].constant or pair[1].constant)
            and frozenset((first, second)) not in self._overlapping
        )


@functools.cache
def schema_keys() -> frozenset[str]:
    """Every key of every kind of table."""
    return frozenset(key for table in Table.__subclasses__() for key in table.model_fields)


def from_source(source: dict[str, Any]) -> Model:
    return Model(**source)


def changed(source: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a model's tables with overrides applied."""
    source = copy.deepcopy(source)
    for key, value in changes.items():
        overrides.apply(source, key, _plain_data(value, key))
    return source


def _plain_data(value: Any, key: str) -> Any:
    """A private copy that holds only what a TOML file can."""
    if isinstance(value, Mapping):
        return {
            str(name): _plain_data(entry, f"{key}.{name}".lstrip("."))
            for name, entry in value.items()
            if entry is not None
        }
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        if np.ndim(value.magnitude):
            return [_plain_data(entry, key) for entry in value]
        return f"{float(value.magnitude)!r} {value.units:~C}"
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain_data(value.tolist(), key)
    if isinstance(value, list | tuple):
        return [_plain_data(entry, f"{key}.{index}") for index, entry in enumerate(value)]
    is_function = callable(value) and key.endswith(".function")
    if value is None or is_function or isinstance(value, str | int | float):
        return value
    raise InputError(f"{key} = {value}: expected a number, text, list or table")


def _context(source: dict[str, Any]) -> tuple[Context, Scope]:
    """Read ahead what other values depend on. Faults are left to the full validation."""
    table, space, species, crowders = map(source.get, ("units", "space", "species", "crowders"))
    space = space if isinstance(space, dict) else {}
    if table is not None:
        validate(UnitNames, table, Context(Units.declare(None, ROOM_TEMPERATURE)), ["units"])
    dimension = 2 if isinstance(size := space.get("size"), list) and len(size) == 2 else 3
    countable = {name: Countable(Dimension(-3)) for name in _subtables(source.get("molecules"))}
    countable |= {
        name: Countable(
            Dimension(bool(entry.get("on")) - dimension), "unit" in entry, entry.get("equals")
        )
        for name, entry in _subtables(species).items()
    }

    def scope_at(kelvin: float) -> tuple[Units, Scope]:
        units, regions = Units.declare(table, kelvin), _subtables(source.get("regions"))
        scope = Scope(source.get("parameters", {}), units, countable, regions)
        return dataclasses.replace(units, work_out=scope.quantity), scope

    # The temperature may be a formula, and a parameter may be in kT.
    units, scope = scope_at(ROOM_TEMPERATURE)
    with contextlib.suppress(KeyError, ValueError):
        if (kelvin := units.convert(space["temperature"], TEMPERATURE)) > 0:
            units, scope = scope_at(kelvin)
    context = Context(
        units=units,
        dimension=dimension,
        species=_subtables(species),
        molecules=_subtables(source.get("molecules")),
        regions=tuple(_subtables(source.get("regions"))),
        hosts={
            name: one["on"]
            for name, one in _subtables(species).items()
            if isinstance(one.get("on"), str)
        },
        panels={
            name
            for name, entry in _subtables(source.get("regions")).items()
            if entry.get("shape") == "panels"
        },
        constants={
            name
            for name, entry in _subtables(species).items()
            if entry.get("constant") or "equals" in entry
        },
        others={
            f"{name}:{kind}"
            for name, entry in _subtables(source.get("molecules")).items()
            for kind in _subtables(entry.get("types"))
        }
        | {
            str(entry["name"])
            for entry in (crowders if isinstance(crowders, list) else ())
            if isinstance(entry, dict) and "name" in entry and not entry.get("implicit")
        },
    )
    return context, scope


def _subtables(table: object) -> dict[str, dict[str, Any]]:
    entries = table.items() if isinstance(table, dict) else ()
    return {name: entry if isinstance(entry, dict) else {} for name, entry in entries}


def _with_membrane(document: _Document) -> dict[str, Region]:
    """The plane is placed in a box centred on the origin, as `soft` and `mc` have it."""
    space = document.space
    if space.membrane is None or space.dimension != 3:
        return document.regions
    if document.regions:
        raise InputError("regions: cannot stand beside space.membrane; make the membrane a plane")
    centre = 0.0, 0.0, space.membrane - space.size[2] / 2
    return {MEMBRANE: Region.model_construct(shape="plane", centre=centre)}


def _particle_keys(document: _Document) -> dict[str, str]:
    keys = {name: f"species.{name}" for name in document.species}
    for index, entry in enumerate(document.crowders):
        keys[entry.name or f"crowders.{index}"] = f"crowders.{index}"
    for owner, molecule in document.molecules.items():
        for kind in molecule.types:
            name, key = f"{owner}:{kind}", f"molecules.{owner}.types.{kind}"
            if keys.setdefault(name, key) != key:
                raise InputError(f"{keys[name]}: '{name}' also stands for {key}; rename one")
    return keys


def _explicit_crowders(crowders: tuple[Crowders, ...], space: Space) -> dict[str, Species]:
    return {
        entry.name or f"crowders.{index}": Species.model_construct(
            radius=entry.radius,
            diffusion=entry.diffusion,
            positions=entry.positions,
            count=round(min(entry.density(space) * space.volume, 2.0**62)),
        )
        for index, entry in enumerate(crowders)
        if not entry.implicit
    }


def _without_particles(species: Species) -> Species:
    """One that a formula gives is a reservoir, to all that does not work that out."""
    return species.model_copy(update={"constant": True}) if species.equals else species


def _with_stokes_einstein(species: _Sphere, space: Space, units: Units) -> _Sphere:
    if species.diffusion is not None or space.viscosity is None or species.radius == 0:
        return species
    diffusion = units.thermal_energy / (6 * math.pi * space.viscosity * species.radius)
    return species.model_copy(update={"diffusion": diffusion})


def _check_whole(model: Model) -> None:
    """Faults that no single table shows."""
    space, show = model.space, model.units.show
    counters = model.observe.counters or ()
    check_molecules(space, model.molecules, model.bindings, model.transitions, counters)
    check_observables(
        model.observe.observables, [*model.species, *model.molecules], model.molecules
    )
    if not (model.species or model.molecules or model.observe.formulas):
        raise InputError("species: the model has none; add a table such as [species.A]")
    for index, potential in enumerate(model.potentials):
        if potential.region and not model.regions[potential.region].is_simple:
            problem = "a mesh or a combination can have no potential"
            raise InputError(complaint(f"potentials.{index}.region", potential.region, problem))
    for name, species in model.particles.items():
        check_clearance(model.key_of(name), species, model.regions, space)
        if model.key_of(name).startswith("molecules"):  # checked as a whole when it is placed
            continue
        clearance = space.clearance(species.radius)
        for axis, (side, boundary) in enumerate(zip(space.size, space.boundary, strict=True)):
            room = side / 2 - clearance * (boundary == "reflecting" and not species.on)
            if room <= 0:
                problem = f"does not fit between walls {show(side, LENGTH)} apart; widen space.size"
                raise InputError(complaint(f"{model.key_of(name)}.radius", species.radius, problem))
            for index, point in enumerate(species.positions or ()):
                if boundary != "open" and abs(point[axis]) > room * (1 + 1e-12):
                    problem = (
                        f"is outside the box, which is centred on the origin: {AXES[axis]} may "
                        f"be from {show(-room, LENGTH)} to {show(room, LENGTH)}"
                    )
                    raise InputError(
                        complaint(f"{model.key_of(name)}.positions.{index}", point, problem)
                    )
    first_use: dict[str, int] = {}
    for index, reaction in enumerate(model.reactions):
        if reaction.name is not None and first_use.setdefault(reaction.name, index) != index:
            raise InputError(complaint(f"reactions.{index}.name", reaction.name, "is used twice"))
    if (profile := model.observe.profile) and profile.region:
        require_sides(
            "observe.profile.region", profile.region, model.regions[profile.region], space
        )
    if (density := model.observe.density) and "z" in density.axes and space.dimension == 2:
        raise InputError(complaint("observe.density.axes", density.axes, "a 2D model has x and y"))
    if profile and AXES.index(profile.axis) >= space.dimension:
        raise InputError(complaint("observe.profile.axis", profile.axis, "a 2D model has x and y"))
