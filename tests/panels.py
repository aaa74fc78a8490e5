"""Stepwise models, and surfaces of panels for them."""

import numpy as np
from helpers import make_model

# A cylinder of radius 1 from x = -1 to 1, with round ends.
CAPSULE = [
    {
        "shape": "tube",
        "corners": [[-1, 0, 0], [1, 0, 0]],
        "radius": 1,
        "name": "side",
        "neighbours": ["-1", "1"],
    },
    *(
        {
            "shape": "hemisphere",
            "centre": [x, 0, 0],
            "radius": 1,
            "axis": [x, 0, 0],
            "name": str(x),
            "neighbours": ["side"],
        }
        for x in (-1, 1)
    ),
]
CAPSULE_VOLUME, CAPSULE_AREA = 10 * np.pi / 3, 8 * np.pi


def stepwise(species, reactions=(), *, dt, duration, sample=None, regions=None, **tables):
    run = {
        "method": "doi",
        "scheme": "stepwise",
        "dt": dt,
        "duration": duration,
        "sample": sample or duration,
    }
    return make_model(species, reactions, run=run, regions=regions, **tables)


def surface(*panels, **more):
    return {"shape": "panels", "panels": [*panels], **more}


def sheet(x, half=6, dimension=3, **more):
    """Across the box at x, with its outside towards +x."""
    if dimension == 2:
        return {"shape": "segment", "corners": [[x, -half], [x, half]], **more}
    corners = [[x, -half, -half], [x, half, -half], [x, -half, half]]
    return {"shape": "parallelogram", "corners": corners, **more}


def ball(radius, dimension=3, centre=0, **more):
    return {"shape": "sphere", "centre": [centre, 0, 0][:dimension], "radius": radius, **more}


def triangles(mesh):
    """Of a mesh of trimesh's, each with its neighbours."""
    panels = [
        {"shape": "triangle", "corners": corners.tolist(), "name": str(number), "neighbours": []}
        for number, corners in enumerate(mesh.triangles)
    ]
    for pair in mesh.face_adjacency.tolist():
        for own, other in (pair, pair[::-1]):
            panels[own]["neighbours"].append(str(other))
    return panels


def last_points(result, species=None):
    rows = result.positions.query("time == time.max()")
    rows = rows if species is None else rows[rows["species"] == species]
    return rows[[axis for axis in "xyz" if axis in rows]].to_numpy(copy=True)
