"""The list of cases."""

import importlib
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

from jostle.errors import InputError, suggest

if TYPE_CHECKING:
    from jostle.validation.sheet import Sheet

EFFORTS = {"quick": 1, "full": 8}
SOLVER, SMOLDYN = "solver", "smoldyn"
# The groups that need another program's files: the argument that names their folder, and its parts.
FOLDERS = {
    SOLVER: ("springsalad", ("models", "reference")),
    SMOLDYN: ("smoldyn", ("models", "corpus")),
}


class Case(NamedTuple):
    name: str
    function: str  # within this package; imported late, so that listing the cases is quick
    title: str
    long: bool = False  # runs only if named or at the full level
    shares_runs: bool = False  # with the case before it, if both are in one process

    @property
    def group(self) -> str:
        return self.name.partition("-")[0]

    def fill(self, sheet: "Sheet") -> None:
        module, function = self.function.split(".")
        getattr(importlib.import_module(f"jostle.validation.{module}"), function)(sheet)


CASES = [
    Case("morelli-1", "morelli.irreversible_pair", "Separation of an irreversible pair"),
    Case("morelli-2", "morelli.reversible_pair", "Separation of a reversible pair"),
    Case("morelli-3", "morelli.occupancy", "Occupancy of a receptor"),
    Case("morelli-4", "morelli.association_times", "Times from parting to binding"),
    Case("morelli-6", "push_pull.response", "Response of the push-pull network"),
    Case("morelli-7", "push_pull.profiles", "Density profiles of the push-pull network"),
    Case("springsalad-1", "springsalad.free_diffusion", "Free diffusion"),
    Case("springsalad-2", "springsalad.confined_diffusion", "Confined diffusion"),
    Case("springsalad-3", "springsalad.single_file", "Diffusion in single file"),
    Case(
        "springsalad-4",
        "springsalad.single_file_exponent",
        "Exponent of single-file diffusion",
        shares_runs=True,
    ),
    Case("springsalad-5", "springsalad.creation", "Creation"),
    Case("springsalad-6", "springsalad.decay", "Decay"),
    Case("springsalad-7", "springsalad.creation_and_decay", "Creation and decay"),
    Case("springsalad-8", "springsalad_binding.like_dimers", "A + A <-> C"),
    Case("springsalad-9", "springsalad_binding.unlike_dimers", "A + B <-> C"),
    Case("springsalad-10", "springsalad.allostery", "Allosteric activation"),
    Case("springsalad-11", "springsalad_binding.enzymes", "Enzymatic activation"),
    Case("smith-3", "smith.cost_of_points", "Cost of crowders around a point"),
    Case("smith-4", "smith.diffusion_of_points", "Diffusion of points among crowders"),
    Case("smith-5", "smith.binding_of_points", "A + B <-> C among crowders"),
    Case("smith-6", "smith.cost_of_spheres", "Cost of crowders around 50 spheres"),
    Case("smith-7", "smith.diffusion_of_spheres", "Diffusion of spheres among crowders"),
    Case("smith-8", "smith.creation_and_annihilation", "0 -> X, X + X -> 0 among crowders"),
    Case("schoeneberg-4", "schoeneberg.cost", "Cost by number and density"),
    Case("schoeneberg-5", "schoeneberg.apparent_radius", "Structure by stiffness"),
    Case("schoeneberg-6", "schoeneberg.time_step", "Structure by time step"),
    Case("schoeneberg-7", "schoeneberg.diffusion", "Crowded diffusion"),
    Case("schoeneberg-8", "schoeneberg.binding", "A + B <-> C at 30% of the volume"),
    Case("pruestel-pair", "pruestel.pair", "Survival and separation of a pair"),
    Case("pruestel-bound", "pruestel.bound", "Equilibrium of a pair"),
    Case(
        "rates-equilibrium", "rates.equilibria", "Typed equilibrium constants come back", long=True
    ),
    Case("rates-association", "rates.steady_rates", "Typed association rates come back", long=True),
    Case("greens-dilute", "pruestel.dilute", "400 particles under greens and hard", long=True),
    Case("greens-crowded", "pruestel.crowded", "The many-particle error of greens", long=True),
    Case("hard-exact", "hard_spheres.exact_results", "Exact results of hard spheres", long=True),
    Case("crowders-points", "crowders.points", "Implicit and explicit crowders in doi", long=True),
    Case("crowders-spheres", "crowders.spheres", "The same crowders in hard", long=True),
    Case(f"{SOLVER}-short", "springsalad_solver.short", "SpringSaLaD's own solver", long=True),
    Case(f"{SOLVER}-published", "springsalad_solver.published", "Its published runs", long=True),
    Case(
        f"{SMOLDYN}-stored", "smoldyn.stored", "Smoldyn's files and its stored results", long=True
    ),
    Case(f"{SMOLDYN}-corpus", "smoldyn.corpus", "Its examples, beside runs of it", long=True),
    Case(f"{SMOLDYN}-min", "smoldyn.oscillation", "The period of its Min model", long=True),
]


def select(names: Sequence[str], level: str, *, with_folders: Collection[str]) -> list[Case]:
    """A name is that of a case, or the part before the hyphen for all of a group.

    `with_folders` are the groups whose files are at hand.
    """
    if level not in EFFORTS:
        raise InputError(f"there is no level '{level}'. Choose {' or '.join(EFFORTS)}.")
    known = {case: (case.name, case.group) for case in CASES}
    every = list(dict.fromkeys(name for pair in known.values() for name in pair))
    for name in names:
        if name not in every:
            raise InputError(
                f"there is no case '{name}'. {suggest(name, every)} "
                "`jostle validate --list` shows them all."
            )
        if (group := name.partition("-")[0]) in FOLDERS and group not in with_folders:
            program = "SpringSaLaD's results" if group == SOLVER else "Smoldyn's files"
            raise InputError(f"{name} needs {program}: give --{FOLDERS[group][0]} FOLDER")
    if names:
        return [case for case in CASES if set(known[case]) & set(names)]
    return [
        case
        for case in CASES
        if (
            case.group in with_folders
            if case.group in FOLDERS
            else level == "full" or not case.long
        )
    ]
