"""The columns of the tables `site_counts` and `event_counts`, for their writer and readers."""

from collections import defaultdict
from typing import NamedTuple

from jostle.model.model import Model
from jostle.model.molecules import all_states, find_pattern


class SiteProperty(NamedTuple):
    molecule: str
    site: int
    is_rule: bool  # or else a state
    number: int  # among the model's binding rules, or all of its states
    name: str

    @property
    def column(self) -> str:
        return f"{self.molecule}:{self.site} {'bound by' if self.is_rule else 'in'} {self.name}"


def site_properties(model: Model) -> list[SiteProperty]:
    """For each site of each molecule: its states, then the binding rules that name its type."""
    of_type = defaultdict(list)
    for number, state in enumerate(all_states(model.molecules)):
        of_type[state[:2]].append((False, number, str(state.state)))
    for number, rule in enumerate(model.bindings):
        for side in {find_pattern(model.molecules, text)[:2] for text in rule.between}:
            of_type[side].append((True, number, rule.label))
    return [
        SiteProperty(name, site, *found)
        for name, molecule in model.molecules.items()
        for site, entry in enumerate(molecule.sites)
        for found in of_type[name, entry.type]
    ]


def event_columns(model: Model) -> list[str]:
    """Named as SpringSaLaD names them. Transitions that share a name are numbered."""
    columns = [f"{event}_{name}" for event in ("CREATION", "DECAY") for name in model.molecules]
    for event in ("BINDING", "UNBINDING"):
        columns += [f"{event}_{rule.label}" for rule in model.bindings]
    for event in ("TRANSITION", "ALLOSTERIC"):
        for index, rule in enumerate(model.transitions):
            if (rule.condition == "allosteric") == (event == "ALLOSTERIC"):
                column = f"{event}_{rule.label}"
                columns.append(f"{column} ({index})" if column in columns else column)
    return columns


def member_column(molecule: str) -> str:
    return f"n({molecule})"
