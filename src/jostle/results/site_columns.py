"""The columns of the tables `site_counts` and `event_counts`, for their writer and readers."""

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
    states = all_states(model.molecules)
    named = [
        {find_pattern(model.molecules, text)[:2] for text in rule.between}
        for rule in model.bindings
    ]
    found = []
    for name, molecule in model.molecules.items():
        for site, entry in enumerate(molecule.sites):
            found += [
                SiteProperty(name, site, False, number, str(state.state))
                for number, state in enumerate(states)
                if state[:2] == (name, entry.type)
            ]
            found += [
                SiteProperty(name, site, True, number, rule.label)
                for number, rule in enumerate(model.bindings)
                if (name, entry.type) in named[number]
            ]
    return found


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
