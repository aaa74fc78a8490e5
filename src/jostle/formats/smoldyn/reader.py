"""A configuration file as the tables of a model."""

import math
import re
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jostle.errors import InputError
from jostle.formats.smoldyn.chemistry import Chemistry, Form, exchanges
from jostle.formats.smoldyn.clock import Clock
from jostle.formats.smoldyn.commands import (
    Actions,
    Command,
    Setting,
    conversions,
    forms_released,
    read_commands,
    rehearse,
)
from jostle.formats.smoldyn.config import BOUND
from jostle.formats.smoldyn.outputs import Outputs
from jostle.formats.smoldyn.source import Line, Source
from jostle.formats.smoldyn.space import Space
from jostle.formats.smoldyn.statements import TUNING, Statements
from jostle.formats.text import TextFile


class SmoldynReader:
    """Attributes:
    tables: of the model.
    remarks: what the user should know about them.
    """

    def __init__(self, path: Path, file: TextFile, defines: Mapping[str, str]) -> None:
        source, self._statements = Source(path, file, defines), Statements()
        self._config, self._lines = self._statements.config, dict[str, Line]()
        for line in source:
            self._statements.read(line)
        for one in source.files[1:]:
            one.require_legible([*self._config.species, *self._config.surfaces])
        try:
            self.tables = self._translate()
        except InputError:
            raise
        except ValueError as error:
            raise InputError(
                str(error)
                .replace("must come after dim", "dim is missing")
                .replace(" before it", "")
            ) from None
        self._remark()
        self.remarks = [*dict.fromkeys(source.remarks + self._config.remarks)]

    def _may_wrap(self, commands: list[Command], settings: Collection[Setting]) -> bool:
        """Whether jumps across the box may become a periodic one, with nothing else to show it."""
        config, network = self._config, self._statements.network
        releases = [*config.releases, *(one for own in settings for one in own.releases)]
        low, high = config.corners()
        places = (one.place.get("within") or [one.place.get("position", low)] for one in releases)
        return not (
            any(key[0] in ("action", "rate") for one in settings for key in one.touched)
            or any(key[0] == "rate" and key[4] in BOUND for key in config.settings)
            or any("panels" in one.place for one in releases)
            or any("surface" in one.places for one in network.families.values())
            or any(one.name == "radialdistribution" for one in commands)
            or any((np.less(own, low) | np.greater(own, high)).any() for own in places)
        )

    def _translate(self) -> dict[str, Any]:
        statements, config = self._statements, self._config
        config.corners()
        clock = Clock(config)
        commands = read_commands(statements, clock)
        if statements.on_the_fly:
            with statements.on_the_fly.blamed():
                statements.network.expand_rules(None, self._letters(commands))
        if not config.species:
            raise ValueError("there is no species")
        settings = rehearse(statements, commands)
        touched = [key for one in settings.values() for key in one.touched]
        space = Space(config, self._may_wrap(commands, settings.values()), self._lines)
        later = {
            k: v
            for one in settings.values()
            for k, v in exchanges(one.settings, one.settings).items()
        }
        seeds = self._seeds(space, commands, settings.values())
        chemistry = Chemistry(
            config, statements.network, space, seeds, (later, touched), self._lines
        )
        outputs = Outputs(config, statements.network, space, chemistry)
        outputs.read(statements.output)
        actions = Actions(config, space, chemistry, outputs, clock)
        for number, command in enumerate(commands):
            actions.add_command(command, settings.get(number))
        timeline = actions.start(config.releases) + actions.tables
        self._lines |= {f"actions.{number}": line for number, (_, line) in enumerate(timeline)}
        observe: dict[str, Any] = {}
        if outputs.table["outputs"] or outputs.table.get("files"):
            observe["smoldyn"] = outputs.table | {"start": clock.start}
            config.remark("`jostle export RUN smoldyn -o FOLDER` writes the output files of a run.")
        if any(one.get("layout") == "reaction_log" for one in outputs.table["outputs"]):
            observe["events"] = "reactions"
        run = {"method": "doi", "scheme": "stepwise", "dt": clock.step, "duration": clock.duration}
        tables = {
            "units": dict(zip(("length", "time"), config.numbers.units, strict=True)),
            "space": {"size": space.size.tolist(), "boundary": space.boundary},
            "run": run | ({} if config.seed is None else {"seed": config.seed}),
            "species": chemistry.species,
            "reactions": chemistry.reactions,
            "regions": space.regions,
            "actions": [table for table, _ in timeline],
            "observe": observe,
        }
        return {name: table for name, table in tables.items() if table}

    def _letters(self, commands: Iterable[Command]) -> float:
        """In the names of all molecules that there will be."""
        if any(
            re.search("source|mol$|fixmol|set", one.name) and one.name != "killmol"
            for one in commands
        ):
            return math.inf
        if any(
            key[0] in ("action", "rate") and value[-2]
            for key, value in self._config.settings.items()
        ):
            return math.inf
        return sum(len(one.kind[0]) * one.amount for one in self._config.releases)  # type: ignore[misc]

    def _seeds(
        self, space: Space, commands: list[Command], settings: Iterable[Setting]
    ) -> list[Form]:
        """The bound forms that are put in, or that commands may make."""
        releases = self._config.releases + [one for setting in settings for one in setting.releases]
        seeds = [form for one in releases for form in forms_released(space, one)]
        kinds = (kind for pair in conversions(self._config, commands) for kind in pair)
        return seeds + [
            Form(*kind, host) for kind in kinds if kind[1] in BOUND for host in space.hosts.values()
        ]

    def _remark(self) -> None:
        config = self._config
        if config.passed_over:
            tuning = " Every pair in range is found, however Smoldyn's search is tuned."
            seed = " The run has one seed throughout." * ("setrandseed" in config.passed_over)
            has_tuning = any(one in config.passed_over for one in TUNING)
            config.remark(
                f"Graphics and tuning are passed over: {', '.join(config.passed_over)}."
                f"{tuning * has_tuning}{seed}"
            )
        if config.numbers.has_drawn:
            config.remark(
                "rand is drawn as the file is read, from its random_seed, so all runs share it."
            )

    def locate(self, message: str, overridden: Iterable[str]) -> str:
        """A complaint about the tables, with the line that it concerns."""
        ends = [found.start() for found in re.finditer("[.: ]", message[:300])]
        keys = [message[:end] for end in ends if message[:end] in self._lines]
        is_own = not any(message.startswith(key) for key in overridden)
        return f"{self._lines[keys[-1]]}: {message}" if keys and is_own else message
