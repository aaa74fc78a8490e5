"""Which molecules are in one cluster, while none has a ring: link-cut trees (Sleator & Tarjan).

Each cluster is cut into paths, and each path is a splay tree in the order of depth. Joining,
parting and asking take a time that grows with the logarithm of a cluster's size, on average.
"""

from typing import Any

import numpy as np

from jostle.kernels.runtime.compiler import inline, routine
from jostle.kernels.runtime.vector import Records

# Node 0 stands for none, so a molecule's node is its place + 1. The `parent` of a splay tree's
# root is the node that its path hangs from.
NODE = np.dtype([(name, np.uint32) for name in ("left", "right", "parent", "is_reversed")])


@inline
def _is_top(nodes: Records, own: Any) -> bool:
    above = nodes[nodes[own].parent]
    return bool((above.left != own) & (above.right != own))


@inline
def _pass_on_reversal(nodes: Records, own: Any) -> None:
    node = nodes[own]
    if node.is_reversed:
        node.left, node.right, node.is_reversed = node.right, node.left, 0
        nodes[node.left].is_reversed ^= 1
        nodes[node.right].is_reversed ^= 1


@inline
def _rotate(nodes: Records, own: Any) -> None:
    node = nodes[own]
    parent = node.parent
    above = nodes[parent]
    top = nodes[above.parent]
    if top.left == parent:
        top.left = own
    elif top.right == parent:
        top.right = own
    if above.left == own:
        handed, above.left, node.right = node.right, node.right, parent
    else:
        handed, above.right, node.left = node.left, node.left, parent
    node.parent, above.parent, nodes[handed].parent = above.parent, own, parent


@routine
def _splay(nodes: Records, own: Any) -> None:
    while not _is_top(nodes, own):
        parent = nodes[own].parent
        is_last, top = _is_top(nodes, parent), nodes[parent].parent
        if not is_last:
            _pass_on_reversal(nodes, top)
        _pass_on_reversal(nodes, parent)
        _pass_on_reversal(nodes, own)
        if not is_last:
            is_straight = (nodes[top].left == parent) == (nodes[parent].left == own)
            _rotate(nodes, parent if is_straight else own)
        _rotate(nodes, own)
    _pass_on_reversal(nodes, own)


@routine
def _expose(nodes: Records, own: Any) -> None:
    """Make the path from the root of its cluster end at a node, which is then its top."""
    _splay(nodes, own)
    nodes[own].right = 0
    while nodes[own].parent:
        parent = nodes[own].parent
        _splay(nodes, parent)
        nodes[parent].right = own
        _rotate(nodes, own)


@inline
def join(nodes: Records, first: Any, second: Any) -> bool:
    """Unless the two molecules are in one cluster already. Says whether it has."""
    one, two = np.uint32(first + 1), np.uint32(second + 1)
    _expose(nodes, one)
    _expose(nodes, two)
    # Exposing the second has moved the first from the top, if they are joined.
    if one == two or nodes[one].parent:
        return False
    nodes[one].is_reversed ^= 1
    nodes[one].parent = two
    return True


@inline
def part(nodes: Records, first: Any, second: Any) -> None:
    """Two that are bound to each other."""
    one, two = np.uint32(first + 1), np.uint32(second + 1)
    _splay(nodes, one)
    _splay(nodes, two)
    node = nodes[two]
    if node.parent == one:  # the path of the second hangs from the first
        node.parent = 0
    elif _is_top(nodes, one):  # or the other way round
        nodes[one].parent = 0
    else:  # they follow each other on one path
        while nodes[one].parent != two:
            one = nodes[one].parent
        if node.left == one:
            nodes[one].parent, node.parent, node.left = node.parent, 0, 0
        else:
            nodes[one].parent, node.right = 0, 0
