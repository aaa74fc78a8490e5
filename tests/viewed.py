"""Small runs for the tests of pictures, reports and trajectory files."""

import functools

from helpers import make_model, run, warnings_allowed

HOSTILE = "=1+1</script><img src=x onerror=alert(1)>$a_$ [exit] é"
RADII = {"A": 0.5, "B": 0.8, "C": 1.0}


def quietly(model, method, **settings):
    with warnings_allowed():
        return run(model, method, **settings)


@functools.cache
def mixture(dimension=3):
    """Particles come and go. At first there is no C."""
    species = {name: {"radius": radius, "diffusion": 1} for name, radius in RADII.items()}
    species["A"]["count"], species["B"]["count"] = 30, 20
    reactions = [
        {"equation": "A + B <-> C", "rates": "volume", "distance": 2, "rate": 1, "reverse_rate": 1},
        {"equation": "A -> 0", "rate": 0.2},
    ]
    observe = {"positions": True, "msd": ["B"], "rdf": {"pairs": [["A", "B"]], "max": 4}}
    size = (14, 12, 10) if dimension == 3 else (30, 20)
    model = make_model(species, reactions, size, observe=observe)
    return quietly(model, "soft", duration=4, sample=0.5, replicates=2)


@functools.cache
def chains(method, *observed):
    """Molecules of three unlike sites, which bind head to head above a membrane."""
    types = {
        "head": {"radius": 1, "diffusion": 1, "states": ["on", "off"]},
        "body": {"radius": 0.7, "diffusion": 1},
    }
    sites = [
        {"type": name, "position": [2.5 * number, 0, 0]}
        for number, name in enumerate(["body", "head", "body"])
    ]
    chain = {"types": types, "sites": sites, "links": [[0, 1], [1, 2]], "count": 12}
    ball = {"types": {"t": {"radius": 1.2, "diffusion": 1}}, "sites": [{"type": "t"}], "count": 3}
    observe = {"positions": "positions" in observed, "sites": 5 if "sites" in observed else None}
    model = make_model(
        {"A": {"radius": 0.5, "diffusion": 1, "count": 5}} if method == "soft" else {},
        size=(20, 20, 24),
        boundary="reflecting",
        space={"membrane": 4},
        molecules={"Ball": ball, HOSTILE: chain},
        bindings=[
            {
                "name": HOSTILE,
                "between": [f"{HOSTILE}:head"] * 2,
                "rate": 10,
                "reverse_rate": 0,
                "length": 0.5,
            }
        ],
        transitions=[{"site": f"{HOSTILE}:head:on", "to": "off", "rate": 0.03}],
        observe=observe,
    )
    return quietly(model, method, duration=30, sample=5)


@functools.cache
def vesicle():
    """A sphere that wanders through a periodic boundary, among regions of every other shape."""
    regions = {
        "ball": {"shape": "sphere", "radius": 3, "centre": [9, 0, 0], "diffusion": 2},
        "sheet": {"shape": "plane", "centre": [0, 0, -8]},
        "patch": {"shape": "disk", "radius": 4, "axis": "x"},
        "pipe": {"shape": "cylinder", "radius": 2, "length": 20},
        "pill": {"shape": "capsule", "radius": 2, "length": 9, "axis": "z"},
        "brick": {"shape": "box", "size": [3, 4, 5]},
    }
    species = {"P": {"radius": 0.4, "diffusion": 0.1, "count": 12, "on": "ball"}}
    model = make_model(species, size=(20, 20, 20), regions=regions, observe={"positions": True})
    return quietly(model, "soft", duration=20, sample=2)
