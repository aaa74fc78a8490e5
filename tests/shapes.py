"""Meshes for the tests, and files of them."""

from pathlib import Path

import numpy as np
import pytest
import trimesh

SHARED = Path(__file__).parents[2] / "shared"


def shared(path):
    if not (SHARED / path).exists():
        pytest.skip(f"../shared/{path} is absent")
    return SHARED / path


def mesh(folder, body, name="mesh.off", **keys):
    """A region of a trimesh body, in nm."""
    body.export(folder / name)
    return {"shape": "mesh", "file": str(folder / name), "unit": "nm", **keys}


def ball(radius=1.0, subdivisions=3):
    return trimesh.creation.icosphere(subdivisions, radius)


def cube(*sides):
    return trimesh.creation.box(sides)


def uneven_ball():
    """Its faces differ in area about fifty-fold."""
    body = ball(subdivisions=2)
    vertices = body.vertices + np.array([0.0, 0.0, 0.75])
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    return trimesh.Trimesh(vertices, body.faces, process=False)


def folded_sheet(gap):
    """Two squares of side 2, one above the other, and joined along x = -1."""
    outline = [(1, gap / 2), (-1, gap / 2), (-1, -gap / 2), (1, -gap / 2)]
    vertices = [[x, y, z] for x, z in outline for y in (-1, 1)]
    faces = [face for k in (0, 2, 4) for face in ([k, k + 1, k + 2], [k + 1, k + 3, k + 2])]
    return trimesh.Trimesh(vertices, faces, process=False)
