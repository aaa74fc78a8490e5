"""Quantities as users type them, turned into plain numbers in a model's units.

The grammar is ours, so nothing is ever evaluated; Pint supplies what each unit's name means.
A mole is a number, so `kJ/mol` is an energy and `uM` a number per volume.
"""

import contextlib
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

AVOGADRO = 6.02214076e23
BOLTZMANN = 1.380649e-23
ROOM_TEMPERATURE, ZERO_CELSIUS = 293.15, 273.15


class Dimension(NamedTuple):
    """Powers of the four base dimensions."""

    length: float = 0
    time: float = 0
    energy: float = 0
    temperature: float = 0

    def times(self, other: "Dimension", power: float = 1) -> "Dimension":
        powers = (round(own + power * more, 9) for own, more in zip(self, other, strict=True))
        return Dimension(*(int(one) if abs(one) < 1e9 and one % 1 == 0 else one for one in powers))


PURE = Dimension()
LENGTH, TIME = Dimension(length=1), Dimension(time=1)
ENERGY, TEMPERATURE = Dimension(energy=1), Dimension(temperature=1)
FREQUENCY = Dimension(time=-1)
DIFFUSION = Dimension(length=2, time=-1)
SPEED = Dimension(length=1, time=-1)
STIFFNESS = Dimension(length=-2, energy=1)
VISCOSITY = Dimension(length=-3, time=1, energy=1)

DEFAULT_UNITS = {"length": "nm", "time": "s", "energy": "kJ/mol", "temperature": "K"}
_FAMILIAR = {
    DIFFUSION: "um^2/s",
    SPEED: "um/s",
    VISCOSITY: "mPa s",
    Dimension(length=-3): "uM",
    Dimension(length=3, time=-1): "/uM/s",
    Dimension(length=-3, time=-1): "uM/s",
}

# Loading Pint is a third of a short run, so the usual units are known without it.
COMMON_UNITS = {
    prefix + name: (scale * size, dimension)
    for prefix, scale in {"k": 1e3, "": 1, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9}.items()
    for name, (size, dimension) in {
        "m": (1.0, LENGTH),
        "s": (1.0, TIME),
        "J": (1.0, ENERGY),
        "K": (1.0, TEMPERATURE),
        "mol": (AVOGADRO, Dimension()),
        "M": (1e3 * AVOGADRO, Dimension(length=-3)),
    }.items()
}

_NUMBER = re.compile(r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|(?:nan|inf(?:inity)?)\b)", re.I)
# Copied from a paper, a power may have lost its superscript: only its sign then shows it.
_TIMES_TEN = re.compile(
    r"\s*[×xX*·⋅∙]\s*10\s*(?:(?:\^|\*\*)\s*(?:[({]([-+]?\d+)[)}]|([-+]?\d+))|(-\d+))(?!\.?\d)"
)
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_POWER = r"(?:\s*(?:\^|\*\*)\s*(?:\(([-+]?\d)\)|([-+]?\d))|(-?\d))?(?!\.?\d)"
_TOKEN = re.compile(rf"\s*(?:([*·⋅∙×./(]|1(?=\s*/))|([^\W\d]+|\)){_POWER})")
_CELSIUS = re.compile(r"(?:[°o\u030a]|deg(?:rees?)?)?[ _]*(?:C|[Cc]elsius)")


def rate_dimension(order: int, dimension: int) -> Dimension:
    """The dimension of a mass-action rate constant."""
    return Dimension(length=dimension * (order - 1), time=-1)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _named_unit(name: str) -> tuple[float, Dimension]:
    """A unit's size in SI, and its dimension."""
    if name in ("molecule", "molecules"):
        return 1.0, Dimension()
    return COMMON_UNITS.get(name) or unit_by_pint(name)


@functools.cache
def unit_by_pint(name: str) -> tuple[float, Dimension]:
    import pint

    try:
        zero, one = (_registry().Quantity(size, name).to_base_units() for size in (0.0, 1.0))
    except (pint.PintError, ValueError, TypeError):
        raise ValueError(f"'{name}' is not a known unit") from None
    powers = dict(one.dimensionality)
    mass, moles = powers.pop("[mass]", 0), powers.pop("[substance]", 0)
    dimension = Dimension(
        length=powers.pop("[length]", 0) - 2 * mass,
        time=powers.pop("[time]", 0) + 2 * mass,
        energy=mass,
        temperature=powers.pop("[temperature]", 0),
    )
    if powers or zero.magnitude != 0 or (dimension == Dimension() and not moles):
        raise ValueError(f"'{name}' ({_registry().get_name(name)}) is not a unit that fits here")
    return one.magnitude * AVOGADRO**moles, dimension


def raised_with_carets(text: str) -> str:
    return _SUPERSCRIPT.sub(lambda match: "^" + unicodedata.normalize("NFKC", match[0]), text)


def is_formula(value: object) -> bool:
    return isinstance(value, str) and value.lstrip().startswith("=")


def _plain(text: str) -> str:
    # Superscripts first: normalising would turn 10² into 102.
    text = raised_with_carets(text)
    return unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-").strip()


@functools.lru_cache(maxsize=1024)
def parse_unit(text: str, temperature: float) -> tuple[float, Dimension]:
    """The size in SI and the dimension of a unit such as `/uM/s` or `kJ/(mol nm²)`."""
    text = _plain(text)
    size, dimension, sign = 1.0, Dimension(), 1
    outer: list[tuple[float, Dimension, int]] = []
    position, expects_unit = 0, True
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token[1] == "/" and sign < 0) or (token[2] == ")" and not outer):
            raise ValueError(f"cannot read the unit from '{text[position:].strip()}' on")
        position, expects_unit = token.end(), token[1] is not None
        if token[1] == "/":
            sign = -1
        elif token[1] == "(":
            outer.append((size, dimension, sign))
            size, dimension, sign = 1.0, Dimension(), 1
        elif token[2]:
            if token[2] == ")":
                factor = size, dimension
                size, dimension, sign = outer.pop()
            elif token[2] in ("kT", "kBT", "k_BT"):
                factor = BOLTZMANN * temperature, ENERGY
            else:
                factor = _named_unit(token[2])
            power = sign * int(token[3] or token[4] or token[5] or 1)
            try:
                size *= factor[0] ** power
            except ArithmeticError:
                size = math.inf
            dimension, sign = dimension.times(factor[1], power), 1
    if outer or expects_unit or not 0 < size < math.inf:
        raise ValueError(f"'{text}' is not a complete unit")
    return size, dimension


def split_quantity(value: object) -> tuple[float, str]:
    """A quantity's number and its unit, which is empty for a bare number. Raises ValueError."""
    number, unit = math.nan, ""
    if isinstance(value, str) and (match := _NUMBER.match(text := _plain(value))):
        numeral, rest = match[0], text[match.end() :]
        if (power := _TIMES_TEN.match(rest)) and not re.search("[a-z]", numeral, re.I):
            numeral, rest = f"{numeral}e{power[1] or power[2] or power[3]}", rest[power.end() :]
        number, unit = float(numeral), rest.strip()
        if re.match(r"[,.'_^x×]\s*\d|\d(?!\s*/)", unit) or rest[:1].isdigit():
            raise ValueError(
                "write the number with a decimal point or an exponent, as in 1.5e6 or 1.5×10⁶"
            )
    elif isinstance(value, int | float) and not isinstance(value, bool):
        with contextlib.suppress(OverflowError):
            number = float(value)
    else:
        raise ValueError("expected a number, or a number and its unit in quotes")
    if not math.isfinite(number):
        raise ValueError("must be a finite number")
    return number, unit


@dataclass(frozen=True)
class Units:
    """The units of a model's numbers and results."""

    length: str
    time: str
    energy: str
    declared: frozenset[str]  # the dimensions in which the model may have bare numbers
    kelvin: float  # the temperature that `kT` stands for
    # Gives the value of a formula over the model's parameters, which must have some dimension.
    work_out: Callable[[str, Dimension], float] | None = field(
        default=None, compare=False, repr=False
    )

    @classmethod
    def declare(cls, table: Mapping[str, str] | None, kelvin: float) -> "Units":
        """The units that a `[units]` table gives, with nm, s and kJ/mol for the rest."""
        names = {**DEFAULT_UNITS, **(table or {})}
        declared = frozenset() if table is None else frozenset({*table, "temperature"})
        length, time, energy = (spelt(names[key]) for key in ("length", "time", "energy"))
        return cls(length, time, energy, declared, kelvin)

    @property
    def thermal_energy(self) -> float:
        """kT in the model's unit of energy."""
        return BOLTZMANN * self.kelvin / self._size(ENERGY)

    def _names(self) -> tuple[str, str, str, str]:
        return self.length, self.time, self.energy, "K"

    def _size(self, dimension: Dimension) -> float:
        return math.prod(
            parse_unit(name, self.kelvin)[0] ** power
            for name, power in zip(self._names(), dimension, strict=True)
            if power
        )

    def label(self, dimension: Dimension) -> str:
        """The unit for a dimension, such as `nm^2/s`."""
        above, below = [], ""
        for name, power in zip(self._names(), dimension, strict=True):
            term = name if abs(power) == 1 else f"{name}^{abs(power)}"
            if power > 0:
                above.append(term)
            elif power < 0:
                below += f"/{term}"
        return (" ".join(above) or "1") + below

    def show(self, value: float, dimension: Dimension) -> str:
        """A value with its unit, for messages. It can be pasted into a model."""
        return f"{value:.4g} {self.label(dimension).removeprefix('1')}"

    def show_familiar(self, value: float, dimension: Dimension) -> str:
        """Likewise, but in the unit of the laboratory where there is one."""
        if dimension not in _FAMILIAR:
            return self.show(value, dimension)
        unit = _FAMILIAR[dimension]
        return f"{value * self._size(dimension) / parse_unit(unit, self.kelvin)[0]:.4g} {unit}"

    def _example(self, dimension: Dimension) -> str:
        return _FAMILIAR.get(dimension) or self.label(dimension).removeprefix("1")

    def describe(self, dimension: Dimension) -> str:
        """What a value of this dimension has, for messages."""
        return "no unit" if dimension == PURE else f"a unit like {self._example(dimension)}"

    def as_formula(self, value: float, dimension: Dimension) -> str:
        """A value as any key takes it, whatever its dimension."""
        powers = zip(self._names(), dimension, strict=True)
        return f"= {value!r}" + "".join(f" * 1 {{{name}}}^{n!r}" for name, n in powers if n)

    def measure(self, value: object) -> tuple[float, Dimension]:
        """A quantity of any dimension, in these units. A bare number has none."""
        try:
            number, unit = split_quantity(value)
        except ValueError as error:
            advice = "; a formula begins with =" * bool(re.match(r"\s*[^\W\d]|\(", str(value)))
            raise ValueError(f"{error}{advice * isinstance(value, str)}") from None
        if not unit:
            return number, PURE
        dimension = TEMPERATURE if _CELSIUS.fullmatch(unit) else parse_unit(unit, self.kelvin)[1]
        return self.convert(value, dimension), dimension

    def convert(self, value: object, dimension: Dimension) -> float:
        """A typed quantity as a number in these units. Raises ValueError with the cause."""
        if self.work_out and is_formula(value):
            return float(f"{self.work_out(str(value), dimension):.15g}")
        number, unit = split_quantity(value)
        if not unit:
            missing = [
                name
                for name, power in dimension._asdict().items()
                if power and name not in self.declared
            ]
            if missing and number != 0:
                table = "" if dimension == TEMPERATURE else f", or give {missing[0]} in [units]"
                examples = f'"{number:g} {self._example(dimension)}"'
                if dimension == TEMPERATURE:
                    examples += f' or "{number:g} °C"'
                raise ValueError(f"needs a unit, as in {examples}{table}")
            return number
        if dimension == TEMPERATURE and _CELSIUS.fullmatch(unit):
            return round(number + ZERO_CELSIUS, 10)
        try:
            size, found = parse_unit(unit, self.kelvin)
        except ValueError as error:
            raise ValueError(f"{error}; use a unit like {self._example(dimension)}") from None
        if found != dimension:
            example = self._example(dimension)
            raise ValueError(f"'{unit}' is the wrong kind of unit; use one like {example}")
        # Rounded, so that "10 us" is exactly 10000 ns however its unit is spelt.
        converted = float(f"{number * (size / self._size(dimension)):.14g}")
        if not math.isfinite(converted):
            raise ValueError("is too large")
        return converted


def spelt(unit: str) -> str:
    """A unit in its one spelling, with `u` for micro."""
    return re.sub(r"\s+", " ", _plain(unit)).replace("μ", "u")
