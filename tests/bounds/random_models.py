"""Strategies for valid models, as the keywords of `jostle.Model`, in nm, ns and kT.

Rates are drawn relative to the step and the duration, so that most models react within a short run.
"""

import itertools
import math

import numpy as np
import shapes as meshes
from hypothesis import strategies as st

# How many atoms of two elements each species has. X and Y have none, so they may come and go.
ATOMS = {
    "A": (1, 0),
    "Ap": (1, 0),
    "B": (0, 1),
    "AA": (2, 0),
    "AB": (1, 1),
    "AAB": (2, 1),
    "X": (0, 0),
    "Y": (0, 0),
}
WALLED = ("periodic", "reflecting")
UNBOUNDED = (*WALLED, "open")
ANY_BOUNDARY = (*UNBOUNDED, "absorbing")


def one_of(*values):
    return st.sampled_from(values)


def between(low, high):
    """Spread evenly, where `st.floats` would favour the ends."""
    return st.sampled_from(np.linspace(low, high, 23).tolist())


def atoms_of(side):
    return tuple(sum(ATOMS[name][element] for name in side) for element in (0, 1))


def sides(fewest, most):
    sizes = range(fewest, most + 1)
    return [side for size in sizes for side in itertools.combinations_with_replacement(ATOMS, size)]


def equations(reactants, products):
    """All that conserve the atoms, and that cannot run away."""
    return [
        (left, right)
        for left in sides(reactants, reactants)
        for right in sides(*products)
        if left != right and atoms_of(left) == atoms_of(right)
        if len(right) <= len(left) or len(left) < 2
        if len(right) <= 2 or all(any(ATOMS[name]) for name in left)
    ]


# By shape, so that the many ways to add an X do not crowd out the rest.
EQUATIONS = [
    equations(*shape)
    for shape in [(2, (1, 1)), (1, (2, 2)), (2, (2, 2)), (1, (0, 1)), (2, (0, 1)), (1, (3, 3))]
]
SOURCES = equations(0, (1, 2))
THIRD_ORDER = equations(3, (1, 2))


@st.composite
def frames(draw, method, dt, boundaries, dimensions, scale):
    """A model with nothing in it yet. `scale` multiplies its volume."""
    dimension, steps = draw(one_of(*dimensions)), 1200 if scale == 1 else 80
    sides = between(9, 13) if dimension == 3 else between(20, 34)
    return {
        "units": {"length": "nm", "time": "ns", "energy": "kT"},
        "space": {
            "size": [draw(sides) * scale ** (1 / dimension) for _ in range(dimension)],
            "boundary": [draw(one_of(*boundaries)) for _ in range(dimension)],
            "walls": draw(one_of("centres", "surfaces")),
        },
        "run": {
            "method": method,
            "dt": dt,
            "duration": steps * dt,
            "sample": steps // 4 * dt,
            "seed": draw(st.integers(0, 2**32)),
        },
    }


def pair_rate(draw, model, pair):
    """The keys of a bimolecular reaction that a good share of encounters take."""
    run, dimension = model["run"], len(model["space"]["size"])
    members = [model["species"][name] for name in pair]
    contact, diffusion = (sum(one[key] for one in members) for key in ("radius", "diffusion"))
    if run["method"] in ("doi", "soft", "ode", "ssa"):
        distance = max(1.2 * contact, 1.0)
        rate = draw(one_of(0.1, 0.02, 0.9, 0.005)) / run["dt"]
        if dimension == 2 or diffusion == 0 or run["seed"] % 4:
            return {"rates": "volume", "distance": distance, "rate": rate}
        limit = min(4 * math.pi * distance * diffusion, distance**3 / run["dt"])
        return {"distance": distance, "rate": limit * draw(between(0.02, 0.15))}
    area = 2 * (dimension - 1) * math.pi * contact ** (dimension - 1)
    hits = area * math.sqrt(diffusion / (math.pi * run["dt"]))
    return {"rates": "intrinsic", "rate": hits * draw(between(0.05, 0.3))}


def reaction(draw, model, left, right):
    duration, volume = model["run"]["duration"], math.prod(model["space"]["size"])
    amount = sum(one["count"] for one in model["species"].values())

    def constant(side):
        # A source may make several times as many particles as there is room for at the start.
        return draw(between(0.3, 2)) / duration * (amount / volume) ** (1 - len(side))

    keys = pair_rate(draw, model, left) if len(left) == 2 else {"rate": constant(left)}
    reversible = len(left) == 2 and len(right) > 0 and draw(one_of(True, False))
    if reversible:
        keys["reverse_rate"] = constant(right) if len(right) == 1 else keys["rate"] / 2
        keys["detailed_balance"] = draw(one_of(True, True, False))
    text = [" + ".join(side) or "0" for side in (left, right)]
    return {"equation": (" <-> " if reversible else " -> ").join(text), **keys}


@st.composite
def networks(draw, method, dt, boundaries, *, scale=1, reacting=True):
    """Species of several sizes, some of them fixed or absent, with reactions of every order."""
    model = draw(frames(method, dt, boundaries, (3, 2), scale))
    fixed = draw(one_of(None, "AAB", "B", "Y"))
    model["species"] = {
        name: {
            "radius": draw(between(0.3, 0.6)),
            "diffusion": 0.0 if name == fixed else draw(between(0.2, 1)),
            "count": draw(one_of(12, 20, 5, 0, 1) if scale == 1 else one_of(12, 20)) * scale,
        }
        for name in ATOMS
    }
    model["species"]["Waste"] = {"radius": 0.3, "diffusion": 1.0, "count": 0}
    if draw(one_of(False, True, False)):
        # So much larger than the rest that the neighbour searches treat it apart.
        model["species"]["Big"] = {"radius": 1.6, "diffusion": 0.1, "count": 2 * scale}
    kinds = EQUATIONS + [THIRD_ORDER] * (method in ("ode", "ssa"))
    chosen = [draw(one_of(*draw(one_of(*kinds)))) for _ in range(draw(one_of(3, 5, 2, 1)))]
    chosen += [draw(one_of(*SOURCES))] * draw(one_of(0, 1))
    model["reactions"], taken = [], set()
    for left, right in chosen * reacting:
        # Channels that share a pair must agree on its distance; and two fixed particles never meet.
        pairs = {side for side in (left, right) if len(side) == 2}
        if not pairs & (taken | {(fixed, fixed)}):
            taken |= pairs
            model["reactions"].append(reaction(draw, model, left, right))
            if len(left) == 2 and draw(one_of(False, False, True)):
                rival = " + ".join(left) + " -> " + " + ".join((*left, "Waste"))
                keys = pair_rate(draw, model, left)
                model["reactions"].append({"equation": rival, **keys, "rate": keys["rate"] / 50})
    model["observe"] = {"positions": True, "events": reacting, "msd": True}
    return model


@st.composite
def shapes(draw, model, *kinds):
    size = model["space"]["size"]
    shape = draw(one_of(*(one for one in kinds if len(size) == 3 or one != "cylinder")))
    half = min(size) / 2
    region = {"shape": shape, "centre": [draw(between(-0.1, 0.1)) * half for _ in size]}
    if shape == "box":
        return region | {"size": [draw(between(1.4, 1.7)) * half for _ in size]}
    if shape != "plane":
        region["radius"] = draw(between(0.7, 0.8)) * half
    if shape in ("cylinder", "capsule"):
        region["length"] = 1.75 * half
    if shape != "sphere":
        region["axis"] = draw(one_of(*"xyz"[: len(size)]))
    return region


@st.composite
def with_regions(draw, models, *, surfaces=False, absorbing=False, soft=False):
    """Species inside and outside a cell and a granule, and maybe on a surface."""
    model = draw(models)
    solids, species = ("sphere", "box", "capsule", "cylinder"), model["species"]
    species.pop("Big", None)
    model["regions"] = regions = {
        "cell": draw(shapes(model, *solids)),
        "granule": {"shape": "sphere", "radius": draw(between(0.8, 1.5))},
    }
    habitats = [{"inside": "cell"}, {"inside": "cell", "outside": "granule"}, {}]
    habitats += [{"outside": "cell"}, {"start": "cell"}]
    habitats += [{"absorbed_by": ["granule"]}] * absorbing
    reacting = {word for one in model["reactions"] for word in one["equation"].split()}
    for name, one in species.items():
        choices = habitats[: 3 if name[0] in "AB" and not absorbing else None]
        # A reaction whose members share no room would be refused.
        choices = [room for room in choices if name not in reacting or room != habitats[3]]
        one |= draw(one_of(*choices))
        one["count"] -= one["count"] // 3
    if surfaces and len(model["space"]["size"]) == 3 and draw(one_of(True, False)):
        regions["sheet"] = draw(shapes(model, "sphere", "plane", "disk"))
        for name in ("B", "AB", "AAB"):
            species[name] = {key: species[name][key] for key in ("radius", "diffusion")}
            species[name] |= {"on": "sheet", "count": draw(one_of(6, 2))}
        if soft and regions["sheet"]["shape"] == "sphere" and model["run"]["method"] == "soft":
            regions["sheet"] |= {"diffusion": draw(one_of(0.5, 0.05)), "stiffness": 20}
    if soft and draw(one_of(False, True)):
        regions["granule"]["stiffness"] = 20
        well = {"kind": "well", "region": "cell", "depth": 1, "width": 1}
        model["potentials"] = [*model.get("potentials", []), well]
    model["observe"]["regions"] = ["cell"]
    return model


@st.composite
def with_membranes(draw, models, folder):
    """A cell of any shape that adsorbs and releases, and a nucleus that lets through."""
    model = draw(models.filter(lambda model: len(model["space"]["size"]) == 3))
    species, run, half = model["species"], model["run"], min(model["space"]["size"]) / 2
    species.pop("Big", None)
    model["space"]["walls"] = "centres"
    model["regions"] = regions = {
        "cell": draw(shapes(model, "sphere", "box", "capsule", "cylinder")),
        "nucleus": {"shape": "sphere", "radius": draw(between(0.3, 0.45)) * half},
        "patch": {"shape": "box", "size": [half, 2 * half, 2 * half], "centre": [half / 2, 0, 0]},
    }
    kind = draw(one_of("union", "mesh", "simple"))
    if kind == "union":
        bud = {"shape": "sphere", "radius": 0.35 * half, "centre": [0.6 * half, 0, 0]}
        regions |= {
            "body": regions["cell"],
            "bud": bud,
            "cell": {"shape": "union", "of": ["body", "bud"]},
        }
    elif kind == "mesh":
        regions["cell"] = meshes.mesh(folder, meshes.cube(1.6 * half, 1.5 * half, 1.7 * half))
    speed = 0.2 * math.sqrt(0.2 / run["dt"])
    for one in species.values():
        one |= {"inside": "cell", "count": one["count"] // 2}
        if one["diffusion"] and draw(one_of(True, False)):
            one["permeability"] = {"nucleus": {"inward": speed, "outward": draw(one_of(speed, 0))}}
    species["X"]["count"] = 10
    species["Held"] = {"radius": 0.3, "diffusion": draw(one_of(0.5, 0.0)), "on": "cell", "count": 5}
    pace = 2 / run["duration"]
    extras = [
        {"equation": "Held + Held -> Waste", "rates": "volume", "distance": 1.5, "rate": 5 * pace},
        {"equation": "X -> Waste + Waste", "surface": "nucleus", "rate": speed / 2},
        {"equation": "X <-> Waste", "surface": "nucleus", "rate": speed, "reverse_rate": speed},
        {"equation": "0 -> X", "surface": "nucleus", "side": "outside", "rate": pace / 5},
        {"equation": "Held -> Held + Waste", "region": "patch", "rate": pace},
    ]
    model["reactions"] += [{"equation": "X <-> Held", "rate": speed, "reverse_rate": pace}]
    model["reactions"] += [one for one in extras if draw(one_of(True, False))]
    model["observe"]["regions"] = ["nucleus"]
    return model


@st.composite
def with_potentials(draw, models):
    model = draw(models)
    kinds = [
        {"kind": "well", "depth": draw(between(0.5, 2)), "width": 0.6},
        {"kind": "screened", "strength": draw(between(-1, 1)), "screening_length": 0.3},
        {"kind": "table", "distances": [0.5, 1.5, 2.5], "energies": [1, -0.5, 0]},
    ]
    if model["run"]["method"] == "mc":
        kinds.append({"kind": "lennard_jones", "depth": 0.5, "cutoff": 4})
    pairs = draw(one_of({}, {"between": [["A", "B"], ["X", "X"]]}))
    model["potentials"] = [kind | pairs for kind in draw(st.lists(one_of(*kinds), max_size=2))]
    model["observe"] |= {"energy": True, "rdf": {"pairs": [["A", "B"]], "max": 3, "bins": 7}}
    return model


@st.composite
def with_crowders(draw, models, *kinds):
    model, implicit = draw(models), draw(one_of(*kinds))
    model["species"].pop("Big", None)
    model["crowders"] = [
        {
            "radius": draw(between(0.6, 1.2)),
            "diffusion": draw(one_of(0.3, 0.0)),
            "fraction": draw(between(0.02, 0.1)),
            "implicit": implicit,
        }
        | ({} if implicit else {"name": f"Crowder{number}"})
        | ({"within": {"x": [0, 4]}} if implicit is True and draw(st.booleans()) else {})
        for number in range(draw(one_of(1, 2)))
    ]
    return model


@st.composite
def molecules(draw, stiff, anchored):
    """A twisted chain, perhaps with a ring, whose first site may be an anchor."""
    length = draw(one_of(4, 2, 1, 7, 3))
    types = {
        name: {"radius": draw(between(0.35, 0.5)), "diffusion": draw(between(0.3, 1))}
        for name in ("head", "tail")[:length]
    }
    types["head"]["states"] = ["off", "on"]
    sites = [
        {"type": "tail" if site % 2 else "head", "position": [site % 2, site // 2 % 2, 0.4 * site]}
        for site in range(length)
    ]
    links = [[site, site + 1] for site in range(length - 1)]
    links += [[length - 1, draw(st.integers(0, length - 3))]] if length > 3 else []
    molecule = {"types": types, "sites": sites, "links": draw(st.permutations(links))}
    if stiff and length > 2:
        angles = [[site, site + 1, site + 2] for site in range(length - 2)]
        molecule |= {"angles": angles, "angle_stiffness": draw(between(1, 5))}
    if stiff and length > 3:
        molecule |= {"dihedrals": [[0, 1, 2, 3]], "dihedral_stiffness": 0.1}
    if anchored:
        types["foot"] = {"radius": 0.4, "diffusion": 0.3, "anchor": True}
        sites.append({"type": "foot", "position": [0, 0, -1.2]})
        molecule |= {"links": [*molecule["links"], [0, length]], "location": "membrane"}
    return molecule


@st.composite
def assemblies(draw, method, dt, *, sites=160):
    """Molecules that bind and change state; except in `mc`, they also come and go."""
    springs, scale = method == "springs", sites / 160
    model = draw(
        frames(method, dt, ["reflecting", "periodic"] if springs else UNBOUNDED, [3], scale)
    )
    space, duration = model["space"], model["run"]["duration"]
    if membrane := draw(one_of(False, True)):
        space["boundary"][2], space["membrane"] = "reflecting", 4.5
        space["size"][2] += 4.5
    model["molecules"] = {}
    for name in "MN":
        anchored = membrane and name == "N" and sites < 1000
        molecule = model["molecules"][name] = draw(molecules(not springs, anchored))
        molecule["count"] = 1 + sites // (2 * len(molecule["sites"]) + 2 * anchored)
        if method != "mc" and sites < 1000 and draw(one_of(False, True)):
            molecule["decay"] = draw(between(0, 2)) / duration
            molecule["creation"] = molecule["count"] / duration / math.prod(space["size"])
    model["bindings"] = [
        {
            "between": ends,
            "rate": draw(between(2, 5)),
            "reverse_rate": draw(one_of(1, 0, 5)) / duration,
            "length": draw(between(0.1, 0.4)),
        }
        for ends in (["M:head", "N:head"], ["M:head:on", "M:head:on"])[: draw(one_of(2, 1))]
    ]
    condition = draw(
        one_of(
            {"site": "M:head:on"},
            {"site": "M:head:on", "condition": "free"},
            {"site": "M:head:on", "condition": "bound", "partner": "N:head"},
            *[
                {"site": "M:0:on", "condition": "allosteric", "partner": "M:2:on"},
                {
                    "site": "M:0:on",
                    "condition": "allosteric",
                    "partner": "M:2",
                    "partner_bound": False,
                },
            ]
            * (len(model["molecules"]["M"]["sites"]) > 2),
        )
    )
    model["transitions"] = [
        {"site": "M:head:off", "to": "on", "rate": draw(between(1, 4)) / duration},
        {**condition, "to": "off", "rate": draw(between(1, 4)) / duration},
    ]
    model["observe"] = {"sites": model["run"]["sample"], "bond_events": draw(one_of(True, False))}
    model["observe"]["complexes"], model["run"]["rings"] = True, draw(one_of(False, True))
    if springs:
        model["crowders"] = [{"radius": 0.6, "diffusion": draw(one_of(0.5, 0)), "count": 9}] * draw(
            one_of(1, 0)
        )
        model["run"]["convention"] = draw(one_of("current", "legacy"))
    return model


@st.composite
def with_experiment(draw, models):
    """Laws, and actions that keep the atoms."""
    model = draw(models)
    species, duration = model["species"], model["run"]["duration"]
    model["parameters"] = {"pace": f"{2 / duration} /ns", "D": "0.5 nm^2/ns", "most": 30}
    species["Waste"] = {"radius": 0.3, "diffusion": "= D", "count": 0}
    has_cell = "cell" in model.get("regions", ()) and "outside" not in species["X"]
    where = [{}] + [{"region": "cell"}] * has_cell
    reactions = [
        {"equation": "X -> 0", "law": "pace * X * (1 + sin(9 * pace * time))"},
        {"equation": "Ap -> Ap + Waste", "law": "pace * Ap * most / (most + count(Waste)^2)"},
        {"equation": "Waste -> 0", "law": "if(count(A) > 3, pace * Waste, 0)"},
    ]
    if "on" not in species["Y"] and "outside" not in species["Y"]:
        reactions.append({"equation": "0 -> Y", "law": "pace * A / 3", **draw(one_of(*where))})
    verbs = [
        {"remove": {"species": ["X", "Y", "Waste"], "fraction": 0.5, **draw(one_of(*where))}},
        {"add": {"species": "X", "count": 3}},
        {"add": {"species": "Waste", "count": 4}, "set": {"parameters.pace": "= pace / 2"}},
        {"set": {"species.Y.count": "= round(X / 2)", "parameters.D": "0.2 nm^2/ns"}},
        {"convert": {"species": "X", "to": "Waste", "fraction": 0.3, **draw(one_of(*where))}},
    ]
    times = [
        {"at": [duration / 8, duration / 2]},
        {"every": duration / 5},
        {"when": "Waste > 2", "delay": duration / 10},
        {"when": f"time > {duration / 3} and X < 40"},
    ]
    model["reactions"] += [one for one in reactions if draw(one_of(True, False))]
    model["actions"] = [draw(one_of(*times)) | draw(one_of(*verbs)) for _ in range(3)]
    return model
