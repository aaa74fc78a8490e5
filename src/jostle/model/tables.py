"""The tables of a model file. After validation every number is in the model's units."""

import math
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
    Concentration,
    Context,
    Coordinate,
    Count,
    Duration,
    Label,
    Length,
    RegionName,
    RegionNames,
    SpeciesPair,
    Switch,
    Table,
    context_of,
    known_species,
    one_of,
    quantity,
    switch_or,
    to_quantity,
    whole,
)
from jostle.model.units import (
    DIFFUSION,
    FREQUENCY,
    LENGTH,
    ROOM_TEMPERATURE,
    TEMPERATURE,
    VISCOSITY,
    rate_dimension,
)

AXES = ("x", "y", "z")
AMOUNTS = ("count", "concentration", "positions")
_BOUNDARIES = ("periodic", "reflecting", "open", "absorbing")

Boundary = Annotated[str, one_of(*_BOUNDARIES)]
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


class Species(Table):
    """`[species.NAME]`: points or spheres. Give one of count, concentration and positions.

    Attributes:
        radius: means exclusion, in the methods that have it [length].
        diffusion: 0 fixes the particles [length²/time].
        inside, outside: regions whose walls confine it.
        on: the plane, disk or sphere that it diffuses on.
        start: the region in which its random particles start.
        absorbed_by: regions whose surface removes it.
        count: the number at time 0.
        concentration: at time 0 [1/length³, or 1/length² in 2D and on a surface].
        positions: a point for each particle at time 0 [length].
        constant: holds the amount fixed, as a stirred reservoir with no particles.
    """

    radius: Annotated[float, quantity(LENGTH)] = 0.0
    diffusion: Annotated[float, quantity(DIFFUSION)] | None = None
    inside: RegionNames = ()
    outside: RegionNames = ()
    on: RegionName | None = None
    start: RegionName | None = None
    absorbed_by: RegionNames = ()
    count: Count | None = None
    concentration: Concentration | None = None
    positions: tuple[tuple[Coordinate, ...], ...] | None = None
    constant: Switch = False

    @model_validator(mode="after")
    def _one_amount(self, info: ValidationInfo) -> Self:
        given = [key for key in AMOUNTS if getattr(self, key) is not None]
        if len(given) > 1:
            raise BadKey(given[1], f"cannot stand beside {given[0]}; keep one of them")
        dimension = context_of(info).dimension
        if any(len(point) != dimension for point in self.positions or ()):
            raise BadKey("positions", f"each position needs {dimension} coordinates, as size has")
        if self.constant and self.positions is not None:
            raise BadKey("positions", "a constant species has no particles; give a concentration")
        return self

    def extent(self, volume: float) -> float:
        """The volume that it has to itself, or the area; `volume` is that of the box."""
        return volume

    def amount(self, volume: float) -> float:
        """The number of molecules at the start. From a concentration it need not be whole."""
        if self.concentration is not None:
            return self.concentration * volume
        return self.count or len(self.positions or ())


def _known_equation(text: object, info: ValidationInfo) -> Equation:
    equation = parse_equation(text, context_of(info).species)
    for name in equation.reactants + equation.products:
        known_species(name, info)
    return equation


def _dimension(reactants: tuple[str, ...], products: tuple[str, ...], context: Context) -> int:
    """2 if the reactants meet on one surface, or a product is created on one."""
    hosts = {str(context.hosts.get(name) or "") for name in reactants or products[:1]}
    return 2 if len(hosts) == 1 and "" not in hosts else context.dimension


class Reaction(Table):
    """`[[reactions]]`: mass action among species.

    Attributes:
        equation: such as "A + B <-> C", "2 A -> B" or "0 -> A".
        rates: whether a pair's are "macroscopic", "intrinsic" (at contact) or "volume" (in range).
        rate, reverse_rate: for n reactants in d dimensions [length^(d (n - 1))/time]. A pair's
            "volume" rate is [1/time].
        distance: within which a pair reacts, or the products of a split are released [length].
        detailed_balance: false gives the scheme of the method's paper.
        region: where "0 -> ..." creates.
        name: its label in results, and a key for overrides.
    """

    equation: Annotated[Equation, PlainValidator(_known_equation)]
    rates: Annotated[str, one_of("macroscopic", "intrinsic", "volume")] = "macroscopic"
    rate: float
    reverse_rate: float | None = None
    distance: Length | None = None
    detailed_balance: Switch = True
    region: RegionName | None = None
    name: Label | None = None

    @field_validator("rate", "reverse_rate", mode="before")
    @classmethod
    def _rate_of_its_order(cls, value: Any, info: ValidationInfo) -> float:
        if not {"equation", "rates"} <= info.data.keys():
            return 0.0  # already reported, and the unit cannot be known
        equation, rates, context = info.data["equation"], info.data["rates"], context_of(info)
        forward = info.field_name == "rate"
        if not forward and not equation.reversible:
            raise ValueError(f"'{equation}' runs one way; write <-> or drop reverse_rate")
        order = len(equation.reactants if forward else equation.products)
        if str(value).strip().lower() in ("inf", "+inf", "infinity", "∞"):
            if order != 2 or rates != "intrinsic" or equation.reversible:
                raise ValueError(
                    'can be infinite only for two reactants, one way (->), with rates = "intrinsic"'
                )
            return math.inf
        per_pair = order == 2 and rates == "volume"
        try:
            sides = equation[:2] if forward else equation[1::-1]
            dimension = (
                FREQUENCY
                if per_pair
                else rate_dimension(order, _dimension(sides[0], sides[1], context))
            )
            return to_quantity(value, dimension, context.units)
        except ValueError as error:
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
        if equation.reversible and self.reverse_rate is None:
            raise BadKey("reverse_rate", f"is required, since '{equation}' runs both ways")
        if self.distance is not None and max(map(len, equation[:2])) < 2:
            raise BadKey("distance", f"no two molecules meet or part in '{equation}'; drop it")
        order = max(len(equation.reactants), equation.reversible * len(equation.products))
        if order > 2 and self.rates != "macroscopic":
            raise BadKey("rates", f"{order} molecules at once can only have macroscopic rates")
        if self.region and (equation.reactants or equation.reversible):
            raise BadKey("region", "says where molecules are created, so it needs 0 -> ...")
        pairs = [side for side in equation[: 1 + equation.reversible] if len(side) == 2]  # type: ignore[arg-type]
        flat = any(_dimension(pair, (), context_of(info)) == 2 for pair in pairs)  # type: ignore[arg-type]
        if flat and self.rates == "macroscopic":
            raise BadKey(
                "rates" if "rates" in self.model_fields_set else "rate",
                '2D has no steady macroscopic rate; say rates = "intrinsic" or rates = "volume"',
            )
        return self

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
    """`observe.profile`: the number density of some `species` in so many `bins` along an `axis`."""

    axis: Annotated[str, one_of(*AXES)]
    bins: Bins = 50
    species: SpeciesList = Field(default=True, validate_default=True)


class Observe(Table):
    """`[observe]`: what is recorded besides the counts. A list of species may be true, for all.

    Attributes:
        msd: species whose mean squared displacement is recorded.
        positions: species whose particles are recorded at each sample.
        rdf: a `RadialDistribution`.
        profile: a `Profile`.
        energy: whether to record the total potential energy.
        events: whether to record each reaction event.
        regions: those in which each species is counted.
        sites: between frames of the sites of molecules, with their states and bonds [time].
        counters: the columns of an export in SpringSaLaD's layout, such as "TOTAL A".
    """

    msd: SpeciesList = ()
    positions: SpeciesList = ()
    rdf: RadialDistribution | None = None
    profile: Profile | None = None
    energy: Switch = False
    events: Switch = False
    regions: RegionNames = ()
    sites: Duration | None = None
    counters: tuple[str, ...] | None = None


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
        encounter_angle: the angular law of `greens`: "free" or "reflected".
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
    encounter_angle: Annotated[str, one_of("free", "reflected")] = "free"
