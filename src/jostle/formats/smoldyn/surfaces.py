"""The statements of surfaces and compartments."""

import math
from typing import Any

import numpy as np

from jostle.formats.smoldyn.config import (
    ALL,
    BEHIND,
    FREE,
    Compartment,
    Config,
    Point,
    Surface,
    Words,
    kind_in,
    state_in,
)
from jostle.formats.smoldyn.patterns import has_wildcards
from jostle.model.units import FREQUENCY, LENGTH, PURE, SPEED

SHAPES = "rectangle", "triangle", "sphere", "cylinder", "hemisphere", "disk"
SIDES = {"front": "outside", "back": "inside"}
_FACES = "front", "back", "both", "all"
_ACTIONS = "reflect", "transmit", "absorb", "jump", "periodic", "port", "multiple"
_LOGIC = "equal", "equalnot", "and", "andnot", "or", "ornot", "xor"
_DEFAULT_NAMES = dict(zip(SHAPES, ("rect", "tri", "sph", "cyl", "hemi", "disk"), strict=True))
# The numbers that only say how a shape is drawn, in 2D and in 3D.
_DRAWING = {"sphere": (1, 2), "cylinder": (0, 2), "hemisphere": (1, 2), "disk": (0, 1)}


def _right_of(start: Point, end: Point) -> np.ndarray:
    if start == end:
        raise ValueError("has no length")
    return np.array([end[1] - start[1], start[0] - end[0]]) / math.dist(start, end)


def _rectangle(config: Config, words: Words) -> dict[str, Any]:
    word = words.word("a signed axis")
    if word[0] not in "+-":
        raise ValueError("a rectangle begins with a signed axis, such as +x")
    axis, corner = config.axis(word[1:]), words.vector(config.dimension)
    others = [one for one in range(config.dimension) if one != axis]
    sides = np.eye(config.dimension)[others] * np.array(words.vector(len(others)))[:, None]
    normal = np.cross(*sides) if config.dimension == 3 else sides[0, ::-1] * [1, -1]
    return {
        "shape": "parallelogram" if config.dimension == 3 else "segment",
        "corners": [corner, *(corner + sides).tolist()],
        "flipped": bool(normal[axis] > 0) != (word[0] == "+"),
    }


def _pieces(config: Config, shape: str, words: Words) -> list[dict[str, Any]]:
    size = config.require_dimension()
    if shape == "rectangle":
        return [_rectangle(config, words)]
    if shape == "triangle":
        corners = [words.vector(size) for _ in range(size)]
        return [{"shape": "triangle" if size == 3 else "segment", "corners": corners}]
    places = [words.vector(size) for _ in range(1 + (shape == "cylinder"))]
    radius = words.number(LENGTH)
    axis = np.array(words.vector(size, PURE) if shape in ("hemisphere", "disk") else [])
    words.vector(_DRAWING[shape][size - 2], PURE)
    round_one = {"radius": abs(radius), "flipped": radius < 0 and shape != "disk"}
    if shape == "cylinder" and size == 3:
        return [{"shape": "tube", "corners": places, **round_one}]
    if shape == "cylinder":
        aside = abs(radius) * _right_of(*places)
        both = (places + aside).tolist(), (places - aside)[::-1].tolist()
        return [{"shape": "segment", "corners": one, "flipped": radius < 0} for one in both]
    if shape == "disk" and size == 2:
        along = -abs(radius) * _right_of([0.0, 0.0], axis.tolist())
        return [
            {"shape": "segment", "corners": [(places[0] + way).tolist() for way in (-along, along)]}
        ]
    pole = {"axis": (0.0 - axis if shape == "hemisphere" else axis).tolist()} if len(axis) else {}
    return [{"shape": shape, "centre": places[0], **round_one, **pole}]


def _panel(config: Config, name: str, words: Words) -> None:
    surface, shape = config.surfaces[name], words.choice("a shape", SHAPES)
    pieces = _pieces(config, shape, words)
    if words.left:
        panel = words.word("a name")
    else:
        panel = f"{_DEFAULT_NAMES[shape]}{surface.counts[shape]}"
    surface.counts[shape] += panel not in surface.shapes
    links = {
        key: one
        for key, one in surface.panels.get(panel, [{}])[0].items()
        if key in ("neighbours", "jumps")
    }
    surface.panels[panel], surface.shapes[panel] = [one | links for one in pieces], shape
    surface.lines[panel] = config.line


def _address(config: Config, name: str, word: str) -> tuple[str, str]:
    """A surface and a panel. Either name may have a colon in it."""
    if word not in config.surfaces[name].panels:
        for other, surface in config.surfaces.items():
            if word.startswith(f"{other}:") and word[len(other) + 1 :] in surface.panels:
                return other, word[len(other) + 1 :]
    return name, config.named("panel", word, config.surfaces[name].panels)


def _neighbours(config: Config, name: str, words: Words) -> None:
    owner, panel = _address(config, name, words.word("a panel"))
    found = [_address(config, name, word) for word in words.rest()]
    for piece in config.surfaces[owner].panels[panel]:
        piece["neighbours"] = [*piece.get("neighbours", ()), *found]


def _jump(config: Config, name: str, words: Words) -> None:
    def face() -> tuple[tuple[str, str], str]:
        return _address(config, name, words.word("a panel")), SIDES[
            words.choice("a face", [*SIDES])
        ]

    start, arrow, end = face(), words.word("an arrow"), face()
    if arrow not in ("->", "<->"):
        raise ValueError("expected -> or <-> between the two faces")
    for ((owner, panel), side), target in ((start, end), (end, start))[: len(arrow) - 1]:
        if (
            config.surfaces[owner].shapes[panel]
            != config.surfaces[target[0][0]].shapes[target[0][1]]
        ):
            raise ValueError("needs two panels of one shape")
        for piece in config.surfaces[owner].panels[panel]:
            piece["jumps"] = piece.get("jumps", {}) | {side: target}


def _new_species(config: Config, words: Words) -> str | None:
    return config.kind(words.word("a species"))[0] if words.left else None


def _action(config: Config, name: str, words: Words, *, is_rule: bool) -> None:
    def is_face(word: str) -> bool:
        return any(one.startswith(word) for one in _FACES)

    first, second = words.word("a species"), words.word("a face")
    pattern = kind_in(first)[0]
    is_species = pattern in (ALL, *config.species, *config.groups) or has_wildcards(pattern)
    if is_face(first) and not (is_species and is_face(second)):
        first, second = second, first
    face = Words(second, config.numbers).choice("a face", _FACES)
    does, new = words.choice("an action", _ACTIONS), _new_species(config, words)
    if does == "port":
        raise ValueError("port is not supported")

    def apply(species: str, state: str) -> None:
        for one in [face] if face in SIDES else SIDES:
            action = "jump" if does == "periodic" else does
            config.put(("action", species, state, name, one), (action, new, config.line))

    config.for_each(first, apply, is_rule=is_rule)


def _rate(config: Config, name: str, words: Words, *, is_rule: bool, is_chance: bool) -> None:
    word = words.word("a species")
    before, after = state_in(words.word("a state")), state_in(words.word("a second state"))
    is_free = before in (FREE, BEHIND)
    value = words.value(PURE if is_chance else SPEED if is_free else FREQUENCY)
    new, line = _new_species(config, words), config.line
    if kind_in(word)[1] not in (FREE, BEHIND, before):
        raise ValueError("a rate for a bound molecule that meets another surface is not supported")
    entry = ("probability", 1.0) if value == -1 else ("probability" if is_chance else "rate", value)

    def apply(species: str, _: str) -> None:
        config.put(("rate", species, name, before, after), (*entry, new, line))
        if is_free:
            face = "front" if before == FREE else "back"
            config.put(("action", species, FREE, name, face), ("multiple", None, line))

    config.for_each(word, apply, is_rule=is_rule)


def surface_statement(config: Config, name: str, statement: str, words: Words) -> bool:
    """False if there is no such statement."""
    plain, is_rule = statement.removesuffix("_rule"), statement.endswith("_rule")
    if plain == "action":
        _action(config, name, words, is_rule=is_rule)
    elif plain in ("rate", "rate_internal"):
        _rate(config, name, words, is_rule=is_rule, is_chance=plain != "rate")
    elif statement in _GEOMETRY:
        _GEOMETRY[statement](config, name, words)
    else:
        return False
    return True


_GEOMETRY = {"panel": _panel, "jump": _jump} | dict.fromkeys(
    ("neighbors", "neighbours", "neighbor"), _neighbours
)


def compartment_statement(config: Config, name: str, statement: str, words: Words) -> bool:
    own = config.compartments[name]
    if statement == "surface":
        own.surfaces.append(config.named("surface", words.word("a surface"), config.surfaces))
    elif statement == "point":
        own.points.append(words.vector(config.require_dimension()))
    elif statement == "compartment":
        operation = config.named("operation", words.word("an operation"), _LOGIC)
        own.logic.append(
            (operation, config.named("compartment", words.word("a name"), config.compartments))
        )
    else:
        return False
    return True


def declare(config: Config, what: str, name: str) -> None:
    """A name that is used again reopens it."""
    if what == "surface":
        config.surfaces.setdefault(name, Surface(config.line))
    else:
        config.compartments.setdefault(name, Compartment(config.line))
