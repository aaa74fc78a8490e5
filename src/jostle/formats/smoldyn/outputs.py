"""The files that a run is to write, and the commands that only observe."""

import re
from pathlib import PurePosixPath
from typing import Any

from jostle.formats.smoldyn.chemistry import Chemistry
from jostle.formats.smoldyn.config import ALL, FREE, STATES, Config, Words
from jostle.formats.smoldyn.reactions import Network
from jostle.formats.smoldyn.source import Line
from jostle.formats.smoldyn.space import Space
from jostle.model.smoldyn_output import file_within
from jostle.model.units import LENGTH, PURE

_STREAMS = "stdout", "stderr"
_ESCAPES = {"\\n": "\n", "\\t": "\t", "\\\\": "\\", '\\"': '"'}
Observation = tuple[dict[str, Any], dict[str, Any]]  # a record, and how it is written


class Outputs:
    """Attributes:
    table: `[observe.smoldyn]`, so far.
    needs_ids: whether molecules must get their ids in the file's order.
    """

    def __init__(
        self, config: Config, network: Network, space: Space, chemistry: Chemistry
    ) -> None:
        self._config, self._network, self._space, self._chemistry = (
            config,
            network,
            space,
            chemistry,
        )
        self.table: dict[str, Any] = {"origin": space.origin.tolist(), "outputs": []}
        self._root, self._files, self.needs_ids = "", dict[str, str](), False

    def read(self, lines: list[Line]) -> None:
        for line in sorted(
            lines, key=lambda one: ("output_root" not in one.text, "reaction_log" in one.text)
        ):
            self._config.line, words = line, Words(line.text, self._config.numbers)
            with line.blamed():
                self._read(words.word(""), words)
                words.end()

    def _read(self, statement: str, words: Words) -> None:
        if statement == "output_root":
            self._root = words.word("a prefix")
        elif statement == "output_format":
            self.table["commas"] = (
                self._config.named("format", words.word("a format").lower(), ("csv", "ssv"))
                == "csv"
            )
        elif statement == "output_precision":
            digits = int(words.number())
            self.table["precision"] = min(digits, 17) if digits > 0 else 6
        elif statement == "reaction_log":
            self._log(words)
        else:
            for name in (one for one in words.rest() if one not in _STREAMS):
                self.table.setdefault("files", []).append(self._declare(name))
                if statement == "append_files":
                    self.table.setdefault("appended", []).append(self._files[name])

    def _declare(self, name: str) -> str:
        if name not in self._files:
            typed = f"{name}.txt" if name in _STREAMS else (self._root + name).replace("\\", "/")
            try:
                own = file_within(typed)
            except ValueError:
                own = "".join(
                    one if one.isalnum() or one in "._-" else "_"
                    for one in PurePosixPath(typed).name
                )
                own = own.strip(".") or "output.txt"
                self._config.remark(
                    f"{self._config.line}: {typed} would leave the export's folder, so it is {own}."
                )
            while own in self._files.values():
                own = f"_{own}"
            self._files[name] = own
        return self._files[name]

    def file(self, name: str) -> str:
        if name not in (*self._files, *_STREAMS):
            text = f"{self._config.line}: {name} is not in output_files, so Smoldyn would omit it."
            self._config.remark(text, "warning")
        return self._declare(name)

    def _log(self, words: Words) -> None:
        file, found = (
            self.file(words.word("a file")),
            self._network.addressed(words.word("a reaction")),
        )
        names = [
            one
            for name, family in found
            for one in (
                [name]
                if name in self._network.reactions
                else (k.name for k in family.members.values())
            )
        ]
        labels = [
            [label, name] for name in dict.fromkeys(names) for label in self._chemistry.labels(name)
        ]
        output: dict[str, Any] = {"file": file, "layout": "reaction_log", "reactions": labels}
        if words.left != [ALL]:
            output["ids"], self.needs_ids = (
                [words.whole(1) - 1 for _ in [*words.left] or [""]],
                True,
            )
        words.rest()
        self.table["outputs"].append(output)

    def observation(self, command: str, words: Words) -> Observation | None:
        """None if the command is not one of these."""
        if command in ("echo", "molcountspecieslist"):
            output = {"file": self.file(words.word("a file"))}
            if command == "echo":
                return {"what": "time"}, output | {"layout": "text", "text": self._quoted(words)}
            sets = [self._chemistry.forms(self._config.kinds(word)) for word in words.rest()]
            return {"what": "counts", "sets": sets}, output
        found = (
            self._of_counts(command, words)
            or self._of_positions(command, words)
            or self._of_bins(command, words)
        )
        if found is None:
            return None
        return found[0], {
            "file": self.file(words.word("") if words.left else _STREAMS[0]),
            **found[1],
        }

    def _quoted(self, words: Words) -> str:
        found = re.search(r'"((?:[^"\\]|\\.)*)"\s*$', words.text)
        if not (found and words.rest()):
            raise ValueError("echo needs a text in quotes")
        return re.sub(r"\\.", lambda one: _ESCAPES.get(one[0], one[0]), found[1])

    def _species(self, words: Words) -> list[str]:
        return self._chemistry.forms(self._config.kinds(words.word("a species")))

    def _by_species(self, states: tuple[str, ...], host: str | None = None) -> list[list[str]]:
        return [
            self._chemistry.forms([(name, one) for one in states], host)
            for name in self._config.species
        ]

    def _compartment(self, words: Words) -> str | None:
        config = self._config
        return self._space.compartment(
            config.named("compartment", words.word("a compartment"), config.compartments)
        )

    def corners(self, spans: list[list[float]]) -> list[list[float]]:
        return [self._space.centred([*corner]) for corner in zip(*spans, strict=True)]

    def _of_counts(self, command: str, words: Words) -> Observation | None:
        config, space, record = self._config, self._space, dict[str, Any](what="counts")
        if command == "molcountheader":
            text = ("," if self.table.get("commas") else " ").join(["time", *config.species])
            return {"what": "time"}, {"layout": "text", "text": text + "\n"}
        if command == "overwrite":
            return {"what": "time"}, {"layout": "overwrite"}
        if command == "molcountinbox":
            record["within"] = self.corners([words.vector(2) for _ in range(config.dimension)])
        elif command == "molcountincmpt":
            region = self._compartment(words)
            record |= {"sets": self._by_species((FREE,) * bool(region))} | (
                {"region": region} if region else {}
            )
        elif command == "molcountonsurf":
            surface = config.named("surface", words.word("a surface"), config.surfaces)
            host = space.hosts.get(surface)
            record["sets"] = self._by_species(STATES * bool(host), host)
            record |= (
                {"region": space.surfaces[surface]} if host != space.surfaces.get(surface) else {}
            )
        elif command != "molcount":
            return None
        return record, {}

    def _of_positions(self, command: str, words: Words) -> Observation | None:
        config, record = self._config, dict[str, Any](what="positions")
        if command in ("molpos", "listmols3", "listmolscmpt", "molmoments", "meansqrdisp"):
            record["species"] = self._species(words)
        if command == "molmoments":
            return record | {"what": "moments"}, {}
        if command == "meansqrdisp":
            axis = words.word("an axis")
            return record | {"what": "msd"} | (
                {} if axis == ALL else {"axis": "xyz"[config.axis(axis)]}
            ), {}
        if command == "listmolscmpt":
            region = self._compartment(words)
            record["region" if region else "species"] = region or []
        elif command == "trackmol":
            regions = [self._space.compartment(name) for name in config.compartments]
            if None in regions:
                raise ValueError("trackmol beside an empty compartment is not supported")
            record["id"], record["regions"], self.needs_ids = words.whole(1) - 1, regions, True
        elif command not in ("molpos", "listmols", "listmols2", "listmols3"):
            return None
        return record, {
            "layout": command if command in ("molpos", "listmols", "trackmol") else "listmols3"
        }

    def _of_bins(self, command: str, words: Words) -> Observation | None:
        config, size = self._config, self._config.dimension
        if command not in (
            "molcountspace",
            "molcountspaceradial",
            "molcountspacepolarangle",
            "radialdistribution",
        ):
            return None
        record: dict[str, Any] = {"species": self._species(words)}
        if command == "molcountspace":
            axis, own, bins = config.axis(words.word("an axis")), words.vector(2), words.whole(1)
            spans = [words.vector(2) for _ in range(size - 1)]
            record |= {
                "what": "slabs",
                "axis": "xyz"[axis],
                "within": self.corners([*spans[:axis], own, *spans[axis:]]),
            }
        else:
            if command == "radialdistribution":
                record |= {"what": "neighbours", "partners": self._species(words)}
            else:
                record |= {"what": "shells", "centre": self._space.centred(words.vector(size))}
            if command == "molcountspacepolarangle":
                record |= {"what": "angles", "pole": words.vector(size, PURE)}
                radii = zip(("inner_radius", "radius"), words.vector(2), strict=True)
                record |= {key: radius for key, radius in radii if radius > 0}
            else:
                record["radius"] = words.number(LENGTH)
            bins = words.whole(1)
        return record | {"bins": bins, "average": max(words.whole(), 1)}, {}
