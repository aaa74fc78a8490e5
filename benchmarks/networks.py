"""`ssa` on a small and a large network, beside rebop and bngsim; and `ode` on the large one.

The small one is two enzymes with turnover, in 10 reactions. The large one is the EGF receptor
network of BioNetGen's example `egfr_net`, with 356 species and 3,749 reactions. Most of its
species are rare, and a few take part everywhere.
"""

import itertools
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jostle
from benchmarks.harness import Figure, cpu_seconds
from jostle.kernels.runtime.random import new_stream
from jostle.methods import prepare

Reaction = tuple[tuple[str, ...], tuple[str, ...], float]


class Network(NamedTuple):
    counts: dict[str, int]
    reactions: list[Reaction]

    def model(self) -> jostle.Model:
        """In a unit volume, so that a rate is the constant of the master equation."""
        return jostle.Model(
            units={"length": "um", "time": "s"},
            space={"size": [1, 1, 1]},
            species={name: {"count": count} for name, count in self.counts.items()},
            reactions=[
                {"equation": f"{' + '.join(left) or 0} -> {' + '.join(right) or 0}", "rate": rate}
                for left, right, rate in self.reactions
            ],
        )


def _both_ways(left: tuple[str, ...], right: str, on: float, off: float) -> list[Reaction]:
    return [(left, (right,), on), ((right,), left, off)]


def small() -> Network:
    reactions = _both_ways(("E", "S"), "ES", 1e-3, 1) + _both_ways(("F", "P"), "FP", 1e-3, 1)
    reactions += [(("ES",), ("E", "P"), 1), (("FP",), ("F", "S"), 1), ((), ("S",), 20)]
    reactions += [(("S",), (), 0.01), (("P",), (), 0.01), (("P",), ("S",), 0.02)]
    return Network({"E": 100, "F": 100, "S": 1000, "P": 1000, "ES": 0, "FP": 0}, reactions)


# What binds to a state of one of the receptor's two sites, the state that it makes, and its rates.
_BINDINGS = [
    [
        ("p", "Grb2", "g", 8.333e-7, 0.05),
        ("p", "Grb2Sos", "gs", 1.25e-6, 0.03),
        ("g", "Sos", "gs", 5.556e-6, 0.06),
    ],
    [
        ("p", "Shc", "h", 2.5e-5, 0.6),
        ("p", "ShcP", "hp", 2.5e-7, 0.3),
        ("p", "ShcPGrb2", "hg", 2.5e-7, 0.3),
        ("p", "ShcPGrb2Sos", "hs", 6.667e-8, 0.12),
        ("hp", "Grb2", "hg", 1.667e-6, 0.1),
        ("hp", "Grb2Sos", "hs", 5e-6, 0.0429),
        ("hg", "Sos", "hs", 5.556e-6, 0.0214),
    ],
]
# A state, its phosphorylated form, and the rates there (only in a dimer) and back.
_PHOSPHORYLATIONS = [("y", "p", 0.5, 4.505), ("h", "hp", 3, 0.03)]


def _receptor(*chains: tuple[str, ...], ligand: bool = True) -> str:
    return "L" * ligand + "".join("R" + "_".join(chain) for chain in sorted(chains))


def _at_sites(chains: tuple[tuple[str, ...], ...], ligand: bool) -> Iterator[Reaction]:
    own = _receptor(*chains, ligand=ligand)
    for which, site in itertools.product(range(len(chains)), range(2)):
        chain, others = chains[which], chains[:which] + chains[which + 1 :]
        changes = [(p, y, (), (), off) for y, p, _, off in _PHOSPHORYLATIONS]
        changes += [(y, p, (), (), on) for y, p, on, _ in _PHOSPHORYLATIONS if others]
        for free, adaptor, bound, on, off in _BINDINGS[site]:
            changes += [(free, bound, (adaptor,), (), on), (bound, free, (), (adaptor,), off)]
        for before, after, taken, given, rate in changes:
            if chain[site] == before:
                made = _receptor((*chain[:site], after, *chain[site + 1 :]), *others, ligand=ligand)
                yield (own, *taken), (made, *given), rate


def large() -> Network:
    chains = list(itertools.product(["y", "p", "g", "gs"], ["y", "p", "h", "hp", "hg", "hs"]))
    reactions: list[Reaction] = [(("ShcP",), ("Shc",), 0.005)]
    reactions += _both_ways(("ShcP", "Grb2"), "ShcPGrb2", 1.667e-6, 0.1)
    reactions += _both_ways(("ShcP", "Grb2Sos"), "ShcPGrb2Sos", 1.167e-5, 0.1)
    reactions += _both_ways(("Grb2", "Sos"), "Grb2Sos", 5.556e-8, 0.0015)
    reactions += _both_ways(("ShcPGrb2", "Sos"), "ShcPGrb2Sos", 1.667e-5, 0.064)
    for chain in chains:
        bare = _receptor(chain, ligand=False)
        reactions += _both_ways((bare, "EGF"), _receptor(chain), 1.667e-6, 0.06)
        reactions += [*_at_sites((chain,), False), *_at_sites((chain,), True)]
    for pair in itertools.combinations_with_replacement(chains, 2):
        on = 5.556e-6 / (1 + (pair[0] == pair[1]))
        reactions += _both_ways(tuple(map(_receptor, pair)), _receptor(*pair), on, 0.1)
        reactions += _at_sites(pair, True)
    merged: dict[tuple[tuple[str, ...], tuple[str, ...]], float] = defaultdict(float)
    for left, right, rate in reactions:
        merged[left, right] += rate
    counts = {name: 0 for left, right in merged for name in left + right}
    counts |= {"EGF": 1_200_000, "Ry_y": 180_000, "Grb2": 100_000, "Shc": 270_000}
    counts |= {"Sos": 13_000, "Grb2Sos": 49_000}
    return Network(counts, [(*sides, rate) for sides, rate in merged.items()])


Runner = Callable[[float], object]


def _jostle(network: Network, method: str = "ssa") -> Runner:
    """Without reading the model, which is not timed for the peers either."""
    solver = prepare(network.model().replace({"run": {"method": method, "duration": 1e4}}))

    def run(duration: float) -> object:
        engine = solver.start(new_stream(1), solver.initial_batches())
        while engine.time < duration:
            engine.advance(duration)
        return engine.counts()

    return run


def _rebop(network: Network) -> Runner:
    import rebop

    system = rebop.Gillespie()
    for left, right, rate in network.reactions:
        system.add_reaction(rate, list(left), list(right))
    return lambda duration: system.run(
        network.counts, duration, 1, rng=1, sparse=len(network.counts) > 50
    )


def _bngsim(network: Network) -> Runner:
    import bngsim

    numbers = {name: str(number) for number, name in enumerate(network.counts, 1)}
    lines = ["begin parameters"]
    lines += [f"{k} k{k} {rate}" for k, (_, _, rate) in enumerate(network.reactions, 1)]
    lines += ["end parameters", "begin species"]
    lines += [f"{numbers[name]} {name}() {count}" for name, count in network.counts.items()]
    lines += ["end species", "begin reactions"]
    for k, (*sides, _) in enumerate(network.reactions, 1):
        left, right = (",".join(map(numbers.__getitem__, side)) or "0" for side in sides)
        lines.append(f"{k} {left} {right} k{k}")
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "model.net").write_text("\n".join([*lines, "end reactions", ""]))
        simulator = bngsim.Simulator(bngsim.Model.from_net(str(file)), method="ssa")
    return lambda duration: simulator.run((0, duration), 2, seed=1, start="initial")


def _seconds_per_event(network: Network, runner: Runner, duration: float) -> float:
    solver = prepare(network.model().replace({"run": {"method": "ode", "duration": duration}}))
    amounts = np.array([*network.counts.values()], float)
    *_, (reached, state) = solver.equations.course(amounts, duration, tolerance=1e-3)
    assert reached == duration
    runner(duration / 100)
    return min(cpu_seconds(lambda: runner(duration)) for _ in range(2)) / state[-1]


def measure() -> Iterator[Figure]:
    costs = []
    scarce = large()
    scarce = Network(
        {name: count // 300 for name, count in scarce.counts.items()},
        [(left, right, rate * 300 ** (len(left) - 1)) for left, right, rate in scarce.reactions],
    )
    cases = [("", small(), 20_000), ("", large(), 4), (", a 300th of the molecules", scarce, 1000)]
    for remark, network, duration in cases:
        costs.append(own := _seconds_per_event(network, _jostle(network), duration))
        yield Figure(f"{len(network.reactions):,} reactions{remark}", own * 1e9, "ns per event")
        for name, peer in (("rebop", _rebop), ("bngsim", _bngsim)):
            gain = _seconds_per_event(network, peer(network), duration) / own
            yield Figure(f"  gain over {name}", gain, "times", at_least=1)
        if len(costs) > 1:
            yield Figure("  cost over that of the small one", own / costs[0], "times", at_most=4)
    (ode := _jostle(large(), "ode"))(1)
    yield Figure("ode on the large one, for 120 s", cpu_seconds(lambda: ode(120)), "s")
