"""The facts of a run as HTML, for the report and for notebooks."""

from jostle.markup import Html, joined, note, table, tag
from jostle.model.units import TIME
from jostle.results.reader import RunReader


def run_facts(result: RunReader) -> dict[str, str]:
    run, show = result.model.run, result.model.units.show
    facts = {
        "status": result.status,
        "method": run.method,
        "time step": result.dt and show(result.dt, TIME),
        "replicates": f"{run.replicates:,}",
        "seed": str(result.seed),
    }
    return {key: value for key, value in facts.items() if value}


def run_warnings(result: RunReader) -> Html:
    return joined(note(f"Warning: {text}", "warning") for text in result.warnings)


def result_html(result: RunReader) -> Html:
    facts = run_facts(result)
    return joined(
        [
            tag("p", tag("strong", "jostle.Result"), f" {result.path}"),
            table(list(facts), [list(facts.values())]),
            tag("p", f"Tables: {', '.join(result.tables)}."),
            run_warnings(result),
            *map(note, result.notices),
        ]
    )
