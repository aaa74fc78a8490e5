"""The tables of a model file. After validation every number is in the model's units."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from jostle.model.equation import Equation, parse_equation
from jostle.model.fields import (
    BadKey,
    Chance,
    Concentration,
    Context,
    Coordinate,
    Count,
    Duration,
    Formula,
    Label,
    Length,
    RegionName,
    RegionNames,
    SpeciesPair,
    Switch,
    Table,
    context_of,
    known_region,
    known_species,
    one_of,
    quantity,
    switch_or,
    to_quantity,
    whole,
)
from jostle.model.frozen import FrozenDict
from jostle.model.names import RESERVED_NAMES
from jostle.model.observable import Observable
from jostle.model.placement import Placement
from jostle.model.smoldyn_output import SmoldynOutput
from jostle.model.units import (
    DIFFUSION,
    FREQUENCY,
    LENGTH,
    ROOM_TEMPERATURE,
    SPEED,
    TEMPERATURE,
    VISCOSITY,
    Dimension,
    rate_dimension,
)

AXES = ("x", "y", "z")
AMOUNTS = ("count", "concentration", "positions")
_BOUNDARIES = ("periodic", "reflecting", "open", "absorbing")

Boundary = Annotated[str, one_of(*_BOUNDARIES)]
SIDES = "outside", "inside"
Side = Annotated[str, one_of("inside", "outside")]
# What a species does at a face of a surface of panels.
MEETINGS = "pass", "reflect", "absorb", "jump"
Bins = Annotated[int, whole(1, 100_000)]


class Space(Table):
    """`[space]`: the box, which is centred on the origin, and the solvent.

    Attributes:
        size: three sides, or two for 2D [length].
        boundary: "periodic", "reflecting", "absorbing" or "open"; or one for each axis.
        walls: whether reflecting walls act on "centres" or on "surfaces".
        temperature: which sets kT [temperature].
        viscosity: gives spheres with no `diffusion` their own [energy time/length³].
        membrane: its height above the floor, for multi-site molecules [length].
        may_overlap: pairs of species that do not exclude each other.
    """

    size: tuple[Length, ...]
    boundary: tuple[Boundary, ...] = Field(default="periodic", validate_default=True)
    walls: Annotated[str, one_of("centres", "surfaces")] = "centres"
    temperature: Annotated[float, quantity(TEMPERATURE, "positive")] = ROOM_TEMPERATURE
    viscosity: Annotated[float, quantity(VISCOSITY, "positive")] | None = None
    membrane: Annotated[float, quantity(LENGTH)] | None = None
    may_overlap: tuple[SpeciesPair, ...] = ()

    @field_validator("size", mode="before")
    @classmethod
    def _two_or_three_sides(cls, size: Any) -> Any:
        if not isinstance(size, list) or len(size) not in (2, 3):
            raise ValueError("expected a list of three lengths, or two for a 2D model")
        return size

    @field_validator("boundary", mode="before")
    @classmethod
    def _one_for_each_axis(cls, boundary: Any, info: ValidationInfo) -> Any:
        dimension = context_of(info).dimension
        if not isinstance(boundary, list):
            return [one_of(*_BOUNDARIES).func(boundary)] * dimension  # type: ignore[call-arg]
        if len(boundary) != dimension:
            raise ValueError(f"expected one word, or one for each of the {dimension} axes")
        return boundary

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def volume(self) -> float:
        """The area, in 2D."""
        return math.prod(self.size)

    def clearance(self, radius: float) -> float:
        """How far the walls keep the centre of a particle away."""
        return radius if self.walls == "surfaces" else 0.0


class Permeability(Table):
    """How readily a species crosses a surface: `inward` and `outward` [length/time]."""

    inward: Annotated[float, quantity(SPEED)]
    outward: Annotated[float, quantity(SPEED)]


def _by_surface(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        raise ValueError('expected a speed for each surface, as in { envelope = "1 um/s" }')
    found = []
    for name, entry in value.items():
        try:
            known_region(name, info)
            if not isinstance(entry, dict):
                to_quantity(entry, SPEED, context_of(info).units)
                entry = {"inward": entry, "outward": entry}
        except ValueError as error:
            raise BadKey(name, str(error)) from None
        found.append((name, entry))
    return dict(found)


class Faces(Table):
    """What a species does at the `outside` and at the `inside` of a surface of panels."""

    outside: Annotated[str, one_of(*MEETINGS)] = "pass"
    inside: Annotated[str, one_of(*MEETINGS)] = "pass"


def _faces_by_surface(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, dict):
        raise ValueError('expected a word for each surface, as in { wall = "reflect" }')
    for name in value:
        try:
            known_region(name, info)
        except ValueError as error:
            raise BadKey(name, str(error)) from None
    return {
        k: one if isinstance(one, dict) else dict.fromkeys(SIDES, one) for k, one in value.items()
    }


class Species(Table):
    """`[species.NAME]`: points or spheres. Give one of count, concentration and positions.

    Attributes:
        radius: means exclusion, in the methods that have it [length].
        diffusion: 0 fixes the particles [length²/time].
        inside, outside: regions whose walls confine it.
        on: the region on whose surface it diffuses.
        start: the region in which its random particles start.
        absorbed_by: regions whose surface removes it.
        permeability: by region, the speed at which it crosses that surface, or a `Permeability`
            [length/time]. It is reflected otherwise.
        meets: by surface of panels: "reflect", "absorb", "jump" or "pass"; or `Faces`.
        side: of the panels that it is on, "inside" or "outside": for the regions that they bound.
        drift: a velocity, which is added to its diffusion [length/time].
        counted_as: the column of the counts that it adds to, with other forms of one molecule.
        count: the number at time 0.
        concentration: at time 0 [1/length³, or 1/length² in 2D and on a surface].
        positions: a point for each particle at time 0 [length].
        constant: holds the amount fixed, as a stirred reservoir with no particles.
        equals: a formula that gives its amount at all times. It then has no particles.
        unit: makes its name in formulas a bare number, its concentration over this [1/length³].
    """

    radius: Annotated[float, quantity(LENGTH)] = 0.0
    diffusion: Annotated[float, quantity(DIFFUSION)] | None = None
    inside: RegionNames = ()
    outside: RegionNames = ()
    on: RegionName | None = None
    start: RegionName | None = None
    absorbed_by: RegionNames = ()
    permeability: Annotated[
        dict[str, Permeability], BeforeValidator(_by_surface), AfterValidator(FrozenDict)
    ] = FrozenDict()
    meets: Annotated[
        dict[str, Faces], BeforeValidator(_faces_by_surface), AfterValidator(FrozenDict)
    ] = FrozenDict()
    side: Side | None = None
    drift: tuple[Annotated[float, quantity(SPEED, "any")], ...] = ()
    counted_as: Label | None = None
    count: Count | None = None
    concentration: Concentration | None = None
    positions: tuple[tuple[Coordinate, ...], ...] | None = None
    constant: Switch = False
    equals: Formula = None
    unit: Concentration | None = None

    @model_validator(mode="after")
    def _one_amount(self, info: ValidationInfo) -> Self:
        given = [key for key in AMOUNTS if getattr(self, key) is not None]
        if len(given) > 1:
            raise BadKey(given[1], f"cannot stand beside {given[0]}; keep one of them")
        if self.unit == 0:
            raise BadKey("unit", "must be greater than zero")
        if self.equals is not None and not isinstance(self.equals, str):
            raise BadKey("equals", "expected a formula; for a fixed amount, use constant = true")
        for key in given if self.equals else ():
            raise BadKey(key, "cannot stand beside equals, which gives the amount at time 0 too")
        dimension = context_of(info).dimension
        if any(len(point) != dimension for point in self.positions or ()):
            raise BadKey("positions", f"each position needs {dimension} coordinates, as size has")
        if "drift" in self.model_fields_set and len(self.drift) != dimension:
            raise BadKey("drift", f"needs {dimension} numbers, as space.size has")
        if self.side and not self.on:
            raise BadKey("side", "belongs with `on`")
        if self.counted_as in RESERVED_NAMES:
            raise BadKey("counted_as", "this name is taken by a column of the results")
        if self.constant and self.positions is not None:
            raise BadKey("positions", "a constant species has no particles; give a concentration")
        return self

    @property
    def crossed(self) -> tuple[str, ...]:
        """The regions that it has a permeability for."""
        return tuple(self.permeability)

    def extent(self, volume: float) -> float:
        """The volume that it has to itself, or the area; `volume` is that of the box."""
        return volume

    def amount(self, volume: float) -> float:
        """The number of molecules at the start. From a concentration it need not be whole."""
        if self.concentration is not None:
            return self.concentration * volume
        return self.count or len(self.positions or ())


def _known_equation(text: object, info: ValidationInfo) -> Equation:
    # One that is missing has been reported.
    moves = any(info.data.get(key, True) for key in ("placement", "reactant_side"))
    equation = parse_equation(text, context_of(info).species, may_only_move=moves)
    for name in equation.reactants + equation.products:
        known_species(name, info)
    return equation


def _dimension(reactants: tuple[str, ...], products: tuple[str, ...], context: Context) -> int:
    """One less if the reactants meet on one surface, or a product is created on one."""
    hosts = {str(context.hosts.get(name) or "") for name in reactants or products[:1]}
    return context.dimension - (len(hosts) == 1 and "" not in hosts)


def is_contact(equation: Equation, surface: object, hosts: Mapping[str, object]) -> bool:
    """Whether one free molecule reacts, from left to right, as it hits a surface."""
    reactants, products, reversible = equation
    lands = any(map(hosts.get, products)) and not (reversible and len(products) > 1)
    return len(reactants) == 1 and not hosts.get(reactants[0]) and bool(surface or lands)


def law_dimension(
    equation: Equation, surface: object, hosts: Mapping[str, object], dimension: int
) -> Dimension:
    """Of events from left to right: per area if they happen at a surface, or else per volume."""
    is_held = any(map(hosts.get, equation.reactants or equation.products[:1]))
    is_flat = surface or is_held or is_contact(equation, surface, hosts)
    return Dimension(length=-(dimension - bool(is_flat)), time=-1)


class Reaction(Table):
    """`[[reactions]]`: among species, by mass action or by a law.

    Attributes:
        equation: such as "A + B <-> C", "2 A -> B" or "0 -> A".
        rates: whether a pair's are "macroscopic", "intrinsic" (at contact) or "volume" (in range).
            In the stepwise scheme also "nominal": a constant in 3D that sets the distance of a pair
            in any dimension. Or, for creation, "total": molecules per time in all.
        rate, reverse_rate: for n reactants in d dimensions [length^(d (n - 1))/time]. A pair's
            "volume" rate is [1/time]. That of a free molecule at a surface is [length/time].
        law, reverse_law: in their place, formulas for the events per volume (or area) and time.
            With <-> and no reverse_law, the law is a net rate.
        unit: makes the laws bare numbers, in this unit [1/length³/time].
        surface: the region at whose surface a free molecule reacts on contact, or is created.
        side: of the surface, "inside" or "outside": where the free products appear. Without any,
            where the free reactant comes from.
        product_sides: at panels, in place of `side`: one for each free product.
        reactant_side: of a surface of panels: where the free reactant must come from.
        distance: within which a pair reacts, or the products of a split are released [length].
        probability: in the stepwise scheme: that a pair within its distance reacts in a step. In
            place of a rate, also that of one molecule in a step, or at a hit on a surface
            [dimensionless].
        placement: in the stepwise scheme, a `Placement` of the products.
        detailed_balance: false gives the scheme of the method's paper.
        region: the only place where it happens.
        name: its label in results, and a key for overrides.
    """

    placement: Placement | None = None
    reactant_side: Side | None = None
    equation: Annotated[Equation, PlainValidator(_known_equation)]
    rates: Annotated[str, one_of("macroscopic", "intrinsic", "volume", "nominal", "total")] = (
        "macroscopic"
    )
    surface: RegionName | None = None
    side: Side | None = None
    product_sides: tuple[Side, ...] = ()
    probability: Chance | None = None
    rate: float | None = None
    reverse_rate: float | None = None
    law: Formula = None
    reverse_law: Formula = None
    unit: Formula = None
    distance: Length | None = None
    detailed_balance: Switch = True
    region: RegionName | None = None
    name: Label | None = None

    @field_validator("rate", "reverse_rate", mode="before")
    @classmethod
    def _rate_of_its_order(cls, value: Any, info: ValidationInfo) -> float:
        if not {"equation", "rates", "surface"} <= info.data.keys():
            return 0.0  # already reported, and the unit cannot be known
        equation, rates, context = info.data["equation"], info.data["rates"], context_of(info)
        forward = info.field_name == "rate"
        if not forward and not equation.reversible:
            raise ValueError(f"'{equation}' runs one way; write <-> or drop reverse_rate")
        before, after = equation[:2] if forward else equation[1::-1]
        order, surface = len(before), info.data["surface"]
        hits = is_contact(Equation(before, after, equation.reversible), surface, context.hosts)
        if str(value).strip().lower() in ("inf", "+inf", "infinity", "∞"):
            if hits:
                raise ValueError("must be finite; for a perfect absorber, use absorbed_by")
            if order != 2 or rates != "intrinsic" or equation.reversible:
                raise ValueError(
                    'can be infinite only for two reactants, one way (->), with rates = "intrinsic"'
                )
            return math.inf
        per_pair = (order, rates) in ((2, "volume"), (0, "total"))
        space = context.dimension - 1 if surface else _dimension(before, after, context)
        space = 3 if rates == "nominal" else space
        dimension = SPEED if hits else rate_dimension(order, space)
        try:
            return to_quantity(value, FREQUENCY if per_pair else dimension, context.units)
        except ValueError as error:
            if hits and "wrong kind" in str(error):
                if before[0] in context.constants and not surface:
                    # Stored runs have such a model, which must open. Every method refuses it.
                    return to_quantity(value, FREQUENCY, context.units)
                raise ValueError(f"{error}: {before[0]} is free, and reacts at a surface") from None
            if order != 2 or "wrong kind" not in str(error):
                raise
            meaning = (
                'rates = "volume" asks for a rate per pair'
                if per_pair
                else 'two reactants have a bulk rate (see also rates = "volume")'
            )
            raise ValueError(f"{error}: {meaning}") from None

    @model_validator(mode="after")
    def _complete(self, info: ValidationInfo) -> Self:
        equation = self.equation
        if self.law is not None:
            self._check_law()
        elif self.rate is None and self.probability is None:
            raise BadKey("rate", "is required, or else a law")
        elif needless := sorted({"reverse_law", "unit"} & self.model_fields_set):
            raise BadKey(needless[0], "belongs with a law, and this reaction has a rate")
        elif equation.reversible and self.reverse_rate is None:
            raise BadKey("reverse_rate", f"is required, since '{equation}' runs both ways")
        if self.distance is not None and max(map(len, equation[:2])) < 2:
            raise BadKey("distance", f"no two molecules meet or part in '{equation}'; drop it")
        order = max(len(equation.reactants), equation.reversible * len(equation.products))
        if order > 2 and self.rates != "macroscopic":
            raise BadKey("rates", f"{order} molecules at once can only have macroscopic rates")
        self._check_surface(order, context_of(info))
        self._check_stepwise()
        pairs = [side for side in equation[: 1 + equation.reversible] if len(side) == 2]  # type: ignore[arg-type]
        flat = any(_dimension(pair, (), context_of(info)) < 3 for pair in pairs)  # type: ignore[arg-type]
        if flat and self.rates == "macroscopic" and self.rate is not None:
            raise BadKey(
                "rates" if "rates" in self.model_fields_set else "rate",
                '2D has no steady macroscopic rate; say rates = "intrinsic" or rates = "volume"',
            )
        return self

    def _check_stepwise(self) -> None:
        (before, after, reversible), placement = self.equation, self.placement
        order, has_rate = len(before), self.rate is not None
        if self.rates == "nominal" and order != 2:
            raise BadKey("rates", "is for two reactants")
        if self.rates == "total" and (order or reversible):
            raise BadKey("rates", "is for creation, one way")
        if self.probability is not None:
            if not order or (has_rate and (order != 2 or self.rates == "volume")):
                raise BadKey("probability", "cannot stand beside this rate; keep one of them")
            if has_rate and self.probability == 0:
                raise BadKey("probability", "must be greater than zero, to reach the rate")
            if order == 2 and not has_rate and self.distance is None:
                raise BadKey("distance", "is required with a probability, or else a rate")
        if placement is None:
            return
        placed = before if reversible and len(before) > len(after) else after
        if placement.keeps_places and (order, len(after)) != (2, 2):
            raise BadKey("placement", "needs two reactants and two products")
        if placement.kind == "apart" and len(placed) < 2:
            raise BadKey("placement", "needs two products to part")
        if placement.kind == "offset" and len(placement.offsets) != len(placed):
            raise BadKey("placement", "needs an offset for each product")

    def _check_law(self) -> None:
        for key in ("rate", "reverse_rate", "rates", "detailed_balance", "probability"):
            if key in self.model_fields_set:
                raise BadKey(key, "cannot stand beside a law; keep one of them")
        if self.reverse_law is not None and not self.equation.reversible:
            raise BadKey("reverse_law", f"'{self.equation}' runs one way; write <-> or drop it")

    @property
    def is_net(self) -> bool:
        """Whether one law gives the difference between its two directions."""
        return self.law is not None and self.reverse_law is None and self.equation.reversible

    def _check_surface(self, order: int, context: Context) -> None:
        members = *self.equation.reactants, *self.equation.products
        hosts = {context.hosts.get(name) or self.surface for name in members} - {None}
        free = [name for name in members if not context.hosts.get(name)]
        if self.surface and order > 1:
            problem = "is for one molecule that hits it. For two, put one of them `on` it"
            raise BadKey("surface", problem)
        is_shared = self.surface in context.panels  # its panels may be those of another region too
        if self.surface and hosts - {self.surface} and not is_shared:
            raise BadKey("surface", f"is not the one that all in '{self.equation}' are on, or hit")
        if self.side and not ((len(hosts) == 1 or (hosts and hosts <= {*context.panels})) and free):
            raise BadKey("side", "needs a reaction at one surface, with a free reactant or product")
        made = [name for name in self.equation.products if not context.hosts.get(name)]
        if self.product_sides and (self.side or not hosts or len(self.product_sides) != len(made)):
            raise BadKey(
                "product_sides", "needs a surface, no `side`, and one for each free product"
            )
        partners = [context.hosts.get(name) for name in self.equation.reactants]
        if self.reactant_side and not (None in partners and hosts):
            raise BadKey("reactant_side", "needs a reaction at a surface, with a free reactant")

    @property
    def label(self) -> str:
        return self.name or str(self.equation)


def _all_if_true(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, bool):
        return (*context_of(info).species, *context_of(info).molecules) if value else ()
    return value


def _observable(name: str, info: ValidationInfo) -> str:
    context = context_of(info)
    is_other = name in context.molecules or name in context.others
    return name if is_other else known_species(name, info)


SpeciesList = Annotated[
    tuple[Annotated[str, AfterValidator(_observable)], ...], BeforeValidator(_all_if_true)
]


class RadialDistribution(Table):
    """`observe.rdf`: g(r) of some `pairs` of species, in so many `bins` up to `max` [length]."""

    pairs: Annotated[tuple[SpeciesPair, ...], Field(min_length=1)]
    max: Length
    bins: Bins = 100

    @model_validator(mode="after")
    def _distinct_columns(self) -> Self:
        columns: dict[str, tuple[str, str]] = {}
        for pair in self.pairs:
            if columns.setdefault(column := "-".join(pair), pair) != pair:
                raise BadKey("pairs", f"two would share the column '{column}'; rename a species")
        return self


class Profile(Table):
    """`observe.profile`: the number density in slabs across the box.

    Attributes:
        axis: along which the slabs follow each other.
        bins: how many there are.
        species: whose density is recorded. By default all.
        region: counts only what is within this one.
        per: "room" divides by the volume that a species has in a slab, or its area on a surface;
            "slab" by that of the whole slab.
    """

    axis: Annotated[str, one_of(*AXES)]
    bins: Bins = 50
    species: SpeciesList = Field(default=True, validate_default=True)
    region: RegionName | None = None
    per: Annotated[str, one_of("room", "slab")] = "room"


def _two_axes(value: Any) -> Any:
    axes = list(value) if isinstance(value, str | list) else []
    if len(axes) != 2 or axes[0] == axes[1] or not all(axis in AXES for axis in axes):
        raise ValueError('expected two axes, as in ["x", "y"]')
    return axes


class Density(Table):
    """`observe.density`: a map of some `species` per area, over two `axes`, with so many `bins`
    along the longer of them.
    """

    axes: Annotated[tuple[str, str], BeforeValidator(_two_axes)] = ("x", "y")
    bins: Annotated[int, whole(1, 1000)] = 40
    species: SpeciesList = Field(default=True, validate_default=True)


class Observe(Table):
    """`[observe]`: what is recorded besides the counts. A list of species may be true, for all.

    Attributes:
        msd: species whose mean squared displacement is recorded.
        positions: species whose particles are recorded at each sample.
        tracks: likewise, but not wrapped into the box, and with the columns of trackpy.
        formulas: by name, formulas over the counts and parameters.
        observables: by name, an `Observable`: a sum of species, or of matches to patterns.
        rdf: a `RadialDistribution`.
        profile: a `Profile`.
        density: a `Density`.
        energy: whether to record the total potential energy.
        events: whether to record each reaction, absorption and crossing; or "reactions" alone.
        regions: those in which each species is counted.
        sites: between frames of the sites of molecules, with their states and bonds [time].
        complexes: whether `soft` and `mc` record the make-up and shape of each cluster.
        bond_events: whether to record each binding and release of sites, with both partners.
        counters: the columns of an export in SpringSaLaD's layout, such as "TOTAL A".
        smoldyn: a `SmoldynOutput`, for an export in Smoldyn's layout.
    """

    msd: SpeciesList = ()
    positions: SpeciesList = ()
    tracks: SpeciesList = ()
    formulas: Annotated[dict[Label, Formula], AfterValidator(FrozenDict)] = FrozenDict()
    observables: Annotated[dict[Label, Observable], AfterValidator(FrozenDict)] = FrozenDict()
    rdf: RadialDistribution | None = None
    profile: Profile | None = None
    density: Density | None = None
    energy: Switch = False
    events: Annotated[bool | str, PlainValidator(switch_or("reactions"))] = False
    regions: RegionNames = ()
    sites: Duration | None = None
    complexes: Switch = False
    bond_events: Switch = False
    counters: tuple[str, ...] | None = None
    smoldyn: SmoldynOutput | None = None


class Run(Table):
    """`[run]`: the method and its settings.

    Attributes:
        method: its name.
        dt: the step, by default chosen [time].
        duration: what is simulated [time].
        planned_duration: that an omitted step or distance is chosen for [time].
        sample: between samples, by default about a hundredth of the duration [time].
        seed: of the random numbers. By default one is drawn and recorded.
        replicates: how many independent repeats.
        relax: whether random starts are relaxed before time 0; "mc" does it by Monte Carlo.
        convention: the SpringSaLaD release that `springs` follows: "current" or "legacy".
        spring_dt: the sub-step of the springs in `springs` [time].
        integrator: the step of `soft`: "leimkuhler_matthews", or "euler". By default the first,
            wherever it is right.
        scheme: "stepwise" makes `doi` react once in each step, as Andrews and Bray do.
        encounter_angle: the angular law of `greens`: "free" or "reflected".
        rings: whether `ssa` lets two sites of one cluster bind.
        signed: lets laws and amounts be negative in `ode`, as SBML does.
    """

    method: str | None = None
    dt: Duration | None = None
    duration: Duration | None = None
    planned_duration: Duration | None = None
    sample: Duration | None = None
    seed: Annotated[int, whole(0, 2**128)] | None = None
    replicates: Annotated[int, whole(1, 10**9)] = 1
    relax: Annotated[bool | str, PlainValidator(switch_or("mc"))] = True
    convention: Annotated[str, one_of("current", "legacy")] | None = None
    spring_dt: Duration | None = None
    integrator: Annotated[str, one_of("leimkuhler_matthews", "euler")] | None = None
    scheme: Annotated[str, one_of("stepwise")] | None = None
    encounter_angle: Annotated[str, one_of("free", "reflected")] = "free"
    rings: Switch = True
    signed: Switch = False
