"""A BNGL file as molecules if its rules are local, and otherwise as its generated network."""

from typing import Any

from jostle.errors import InputError
from jostle.formats.bngl import bionetgen, document
from jostle.formats.bngl.formulas import SIDE
from jostle.formats.bngl.local_rules import LocalRules, NotLocal
from jostle.formats.bngl.network import Network
from jostle.formats.bngl.source import Source
from jostle.model.remark import Remark
from jostle.schema.traits import traits_of

# In seconds. A network that may have no end gets less, since each round takes many times as long.
_PATIENCE, _PATIENCE_WITH_POLYMERS = 600.0, 15.0

_STOCHASTIC = "ssa", "nf", "pla", "psa"  # among BioNetGen's methods


def read_bngl(text: str, changes: dict[str, Any]) -> tuple[dict[str, Any], list[Remark]]:
    """The tables of a model, and what the user should know. `changes` are not yet applied."""
    source, method = Source(text), changes.get("run.method")
    asked = source.simulations[-1]["method"] if source.simulations else None
    try:
        read = document.parse(bionetgen.written(source.text, "writeXML()", "xml", _PATIENCE))
        if read.find(".//Species") is None and read.find(".//ReactionRule") is None:
            raise InputError("has no species and no rules")
        try:
            tables, remarks = _as_molecules(source, read, method, asked)
        except NotLocal as cause:
            tables, remarks = _as_network(source, read, str(cause))
            tables["run"] = {"method": "ssa" if asked in _STOCHASTIC else "ode"}
    except InputError:
        raise
    except (ValueError, SyntaxError) as error:
        raise InputError(f"cannot be read: {error}") from None
    remarks += _schedule(source, tables["run"], changes)
    text = f"BNGL has no volume. parameters.{SIDE} sizes the box, and keeps the counts and rates."
    space = {"size": [f"= {SIDE}"] * 3}
    return {"units": {"length": "um", "time": "s"}, "space": space, **tables}, [
        *remarks,
        Remark("notice", text),
    ]


def _as_molecules(
    source: Source, read: document.Element, method: object, asked: str | None
) -> tuple[dict[str, Any], list[Remark]]:
    if isinstance(method, str) and not traits_of(method).has_sites:
        raise NotLocal(f"{method} needs a network")
    if source.limits and asked != "nf":
        raise NotLocal("molecules would have no such limits")
    if options := source.options.keys() - {"SpeciesLabel"}:
        raise NotLocal(f"it sets {min(options)}")
    text = "Its rules are local, so they run as molecules, one by one."
    text += " The file asks for ode: --method ode takes its network instead." * (
        asked not in (None, *_STOCHASTIC)
    )
    run = {"method": "ssa", "rings": False}
    return LocalRules(read).tables | {"run": run}, [Remark("notice", text)]


def _as_network(
    source: Source, read: document.Element, cause: str
) -> tuple[dict[str, Any], list[Remark]]:
    is_endless = document.may_polymerise(read) and not source.limits
    limits = ",".join(["overwrite=>1,max_iter=>1e9", *source.limits])
    try:
        patience = _PATIENCE_WITH_POLYMERS if is_endless else _PATIENCE
        text = bionetgen.written(source.text, f"generate_network({{{limits}}})", "net", patience)
    except bionetgen.TooLarge as size:
        raise InputError(
            f"cannot run as molecules, since {cause}; and its network {size}. Limit that with "
            "max_stoich in generate_network"
        ) from None
    network = Network(text, document.constants(read), source.number("t_start") or 0.0)
    text = f"It runs as a network of {len(network.tables['species']):,} species"
    text += f"{', within the limits of the file' * bool(source.limits)}, since {cause}."
    return network.tables, [Remark("notice", text), *dict.fromkeys(network.remarks)]


def _schedule(source: Source, run: dict[str, Any], changes: dict[str, Any]) -> list[Remark]:
    end, steps = source.number("t_end"), source.number("n_steps")
    duration, remarks = (end or 0.0) - (source.number("t_start") or 0.0), []
    run["duration"] = duration if duration > 0 else 1.0
    if duration <= 0:
        remarks.append(
            Remark(
                "notice",
                "The file has no t_end in plain numbers, so the run lasts 1 s.",
                "run.duration",
            )
        )
    elif steps and "run.duration" not in changes:
        run["sample"] = duration / steps
    if start := source.number("t_start"):
        remarks.append(Remark("notice", f"Times in the results count from t_start = {start:g}."))
    if source.simulations and "stop_if" in source.simulations[-1]:
        remarks.append(Remark("warning", "stop_if is passed over, so the run goes on to its end."))
    if passed := [
        *dict.fromkeys(source.changes),
        *["earlier simulations"] * (len(source.simulations) > 1),
    ]:
        text = f"Actions are never run, so the seed species start without: {', '.join(passed)}."
        remarks.append(Remark("warning", text))
    return remarks
