"""Random networks of slow reactions in random cells, and ways to write one model differently.

Each reaction takes about as long as the run, and that is some two hundred times as long as the
slowest gradient takes to decay. So every species is stirred in its own room.
"""

import copy
import math

import jostle

DURATION = 0.5  # seconds; lengths are in nm
# Letters stand for species drawn at random.
MOTIFS = [
    ["a + b -> a + c", "a + c -> a + d"],
    ["a + b <-> c", "a + b <-> d"],
    ["a + b <-> c", "c -> a + d", "a + d -> e"],
    ["a + b -> c", "c -> d", "d -> a + b"],
    ["a + b <-> a + c"],
    ["a + b -> a + b + c"],
    ["a + a <-> b"],
    ["a + b -> c + d"],
    ["a -> a + b", "b + b -> c"],
    ["0 -> a", "a + b -> b"],
    ["a <-> b"],
    ["a + K <-> b"],
    ["K -> K + a", "a -> 0"],
]


def geometry(random, side):
    """Boundaries, regions, and the habitats that they offer."""
    boundary = [random.choice(["periodic", "reflecting"]) for _ in range(3)]
    kind = random.choice(["box", "cleft", "tube", "cell", "cell", "vesicle", "disk"])
    if kind == "box":
        return boundary, {}, [{}]
    if kind == "cleft":
        boundary[2], gap = "reflecting", side * random.uniform(0.05, 0.2)
        regions = {
            "floor": {"shape": "plane", "axis": "z", "centre": [0, 0, -gap / 2]},
            "roof": {"shape": "plane", "axis": "z", "centre": [0, 0, gap / 2]},
        }
        cleft = {"inside": "floor", "outside": "roof"}
        return boundary, regions, [cleft, cleft, cleft, {"on": "floor"}, {"outside": "floor"}]
    if kind == "tube":
        tube = {"shape": "cylinder", "axis": "x", "radius": side * random.uniform(0.1, 0.2)}
        regions = {"tube": tube | {"length": side, "centre": [0, 0, 0]}}
        return boundary, regions, [{"inside": "tube"}] * 3 + [{}]
    ball = {"shape": "sphere", "radius": side * random.uniform(0.2, 0.3), "centre": [20, 0, 0]}
    if kind == "vesicle":
        return (
            boundary,
            {"ball": ball},
            [{key: "ball"} for key in ("on", "on", "inside", "outside")],
        )
    if kind == "disk":
        return boundary, {"disk": ball | {"shape": "disk", "axis": "y"}}, [{}, {"on": "disk"}]
    cell = random.choice(
        [
            {"shape": "sphere", "radius": 0.45 * side},
            {"shape": "box", "size": [0.9 * side, 0.7 * side, 0.8 * side]},
            {"shape": "capsule", "axis": "x", "radius": 0.38 * side, "length": 0.95 * side},
        ]
    )
    habitats = [{"inside": "cell"}, {"inside": "cell", "outside": "ball"}, {"inside": "ball"}]
    regions = {"cell": cell | {"centre": [0, 0, 0]}, "ball": ball}
    return boundary, regions, [*habitats, habitats[0], {"on": "ball"}]


def slow_cell(random, *, radius=0.0, count=200, pace=1.0):
    """The keywords of `jostle.Model`, with `dt` and `distance` left out."""
    side = random.uniform(400, 550)
    boundary, regions, habitats = geometry(random, side)
    volumes = [one for one in habitats if "on" not in one]
    species = {
        name: {"diffusion": random.uniform(5e6, 2e7), "radius": radius, **random.choice(habitats)}
        | {"count": random.choice([count, count, count // 4, 0])}
        for name in "ABCDE"
    }
    for one in species.values():
        one["diffusion"] /= 8 if "on" in one else 1
    species["K"] = {"constant": True, "count": count, "radius": radius, **random.choice(volumes)}
    model = {
        "units": {"length": "nm", "time": "s"},
        "space": {"size": [side] * 3, "boundary": boundary},
        "regions": regions,
        "species": species,
        "reactions": [],
        "run": {"duration": DURATION / pace, "sample": DURATION / pace / 2},
    }
    wanted = random.choice([1, 2])
    for _ in range(100):
        names = dict(zip("abcde", random.sample("ABCDE", 5), strict=True))
        motif = [
            " ".join(names.get(word, word) for word in text.split())
            for text in random.choice(MOTIFS)
        ]
        added = [slow_reaction(random, model, text, count) for text in motif]
        trial = copy.deepcopy(model) | {"reactions": model["reactions"] + added}
        for name in motif[0].split("-")[0].split():
            if name in "ABCDE":
                trial["species"][name]["count"] = count
        try:
            jostle.check(jostle.Model(**trial), method="ode")
        except jostle.InputError:
            continue  # its species never meet
        model, wanted = trial, wanted - 1
        if not wanted:
            break
    return model


def membrane_cell(random, count=300):
    """Slow exchange at the membranes of a cell and its nucleus, and reactions beside it."""
    side, regions = (
        500,
        {"ball": {"shape": "sphere", "radius": random.uniform(100, 140), "centre": [20, 0, 0]}},
    )
    regions["body"] = random.choice(
        [
            {"shape": "box", "size": [400, 340, 380]},
            {"shape": "cylinder", "radius": 190, "length": 400},
        ]
    )
    regions["bud"] = {"shape": "sphere", "radius": 120, "centre": [0, 0, 130]}
    regions["cell"] = random.choice([regions["body"], {"shape": "union", "of": ["body", "bud"]}])
    regions["left"] = {"shape": "box", "size": [250, 500, 500], "centre": [-125, 0, 0]}

    def speed():
        return random.uniform(30, 90) / DURATION

    species = {
        name: {"diffusion": random.uniform(5e6, 1e7), "inside": "cell", "count": count}
        for name in "ABC"
    }
    for name in random.sample("ABC", 2):
        species[name] |= {"permeability": {"ball": {"inward": speed(), "outward": speed()}}}
        species[name] |= random.choice([{}, {"start": "ball"}])
    species["H"] = {"diffusion": 2e6, "on": random.choice(["cell", "ball"]), "count": count // 3}
    pace, volume = 1 / DURATION, 4e7
    reactions = [
        {"equation": "A <-> H", "rate": speed(), "reverse_rate": pace},
        {"equation": "B -> H", "rate": speed(), "region": "left"},
        {"equation": "B <-> C", "surface": "ball", "rate": speed(), "reverse_rate": speed()},
        {"equation": "C -> 0", "surface": "ball", "side": "inside", "rate": speed()},
        {"equation": "H -> H + C", "side": "inside", "rate": pace},
        {"equation": "A -> B", "region": "ball", "rate": 2 * pace},
        {"equation": "A + B -> C", "rate": pace * volume / count / 2},
        {"equation": "C + H -> B + H", "rate": pace * volume / count},
    ]
    return {
        "units": {"length": "nm", "time": "s"},
        "space": {"size": [side] * 3, "boundary": "open"},
        "regions": regions,
        "species": species,
        "reactions": random.sample(reactions, 4),
        "run": {"duration": DURATION, "sample": DURATION / 2},
    }


def adsorbs(model, reactants, products, is_reversible):
    """Its rate is then a length per time."""
    is_free = len(reactants) == 1 and not model.species[reactants[0]].on
    lands = any(model.species[name].on for name in products)
    return is_free and lands and not (is_reversible and len(products) > 1)


def slow_reaction(random, model, equation, count):
    plain = jostle.Model(**model | {"reactions": []})
    rooms = {name: one.extent(plain.space.volume) for name, one in plain.species.items()}
    left, _, right = equation.replace("<", "").partition("->")
    sides = [[name for name in side.split() if name in rooms] for side in (left, right)]

    def constant(reactants, products):
        pace = random.uniform(0.3, 1) / model["run"]["duration"]
        if not reactants:
            return pace * count / rooms[products[0]]
        if adsorbs(plain, reactants, products, "<->" in equation):
            return (
                pace
                * rooms[reactants[0]]
                / max(rooms[one] for one in products if plain.species[one].on)
            )
        return pace * (max(map(rooms.get, reactants)) / count) ** (len(reactants) - 1)

    reaction = {"equation": equation, "rate": constant(*sides)}
    if "<->" in equation:
        reaction["reverse_rate"] = constant(*sides[::-1])
    return reaction


def with_experiment(model, random):
    """A saturating decay that follows the time, and one action of each kind."""
    first, second, third = random.sample("ABCDE", 3)
    duration, species = model["run"]["duration"], model["species"]
    law = f"pace * {first} * (1 + sin(9 * pace * time)) * 200 / (100 + count({first}))"
    species[first]["count"] = 200
    actions = [
        {"every": duration / 3, "add": {"species": second, "count": 60}},
        {
            "at": 0.3 * duration,
            "set": {"species.K.count": 400, "reactions.0.rate": 2 * model["reactions"][0]["rate"]},
        },
        {"when": f"{first} < 170", "set": {"parameters.pace": "= pace / 2"}},
        {"at": 0.8 * duration, "remove": {"species": [first, third], "fraction": 0.3}},
    ]
    return model | {
        "parameters": {"pace": f"{1 / duration} /s"},
        "reactions": [*model["reactions"], {"equation": f"{first} -> 0", "law": law}],
        "actions": actions,
    }


def in_other_units(model):
    """Results are then in µm and ms."""
    model, built = copy.deepcopy(model), jostle.Model(**model)
    model["units"] = {"length": "um", "time": "ms"}

    def scale(table, **factors):
        for key in factors.keys() & table.keys():
            value, factor = table[key], factors[key]
            table[key] = [one * factor for one in value] if type(value) is list else value * factor

    for table in (model["space"], *model["regions"].values(), *model["species"].values()):
        scale(table, **dict.fromkeys(["size", "centre", "radius", "length"], 1e-3), diffusion=1e-9)
    scale(model["run"], duration=1e3, sample=1e3)
    for table, reaction in zip(model["reactions"], built.reactions, strict=True):
        left, right, is_reversible = reaction.equation
        for key, side, made in (("rate", left, right), ("reverse_rate", right, left)):
            is_flat = all(built.species[name].on for name in side or made[:1])
            lengths = adsorbs(built, side, made, is_reversible) or (3 - is_flat) * (len(side) - 1)
            scale(table, **{key: 1e-3 * 1e-3**lengths})
    return model


def reordered(model, random):
    model = copy.deepcopy(model)
    model["species"] = dict(random.sample(list(model["species"].items()), len(model["species"])))
    model["regions"] = dict(reversed(model["regions"].items()))
    random.shuffle(model["reactions"])
    for reaction in model["reactions"]:
        arrow = " <-> " if "<->" in reaction["equation"] else " -> "
        sides = (reversed(side.split(" + ")) for side in reaction["equation"].split(arrow))
        reaction["equation"] = arrow.join(map(" + ".join, sides))
    return model


def with_axes_turned(model):
    model = copy.deepcopy(model)
    for table in (model["space"], *model["regions"].values()):
        for key in {"size", "boundary", "centre"} & table.keys():
            table[key] = [table[key][2], *table[key][:2]]
        if "axis" in table:
            table["axis"] = {"x": "y", "y": "z", "z": "x"}[table["axis"]]
    return model


def shifted(model):
    """Along each periodic axis, so far that the regions reach across its faces."""
    model = copy.deepcopy(model)
    space = model["space"]
    for region in model["regions"].values():
        for axis, (side, kind) in enumerate(zip(space["size"], space["boundary"], strict=True)):
            if kind == "periodic":
                region["centre"][axis] = math.remainder(region["centre"][axis] + 0.47 * side, side)
    return model


def disguises(model, random):
    return {
        "units": in_other_units(model),
        "order": reordered(model, random),
        "axes": with_axes_turned(model),
        "shift": shifted(model),
    }
