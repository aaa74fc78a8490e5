"""Smoldyn's files in, and its output files out."""

import csv
import os
import random
import time

import numpy as np
import pytest
from helpers import assert_mean, same, warnings_allowed

import jostle
from jostle.formats.smoldyn.numbers import Numbers
from jostle.validation.sheet import Sheet
from jostle.validation.smoldyn import stored

BOX = "boundaries x 0 10 r\nboundaries y 0 10 r\n"
TIMES = "time_start 0\ntime_stop 1\ntime_step 0.125\n"
PLANE, SPACE = f"dim 2\n{BOX}{TIMES}", f"dim 3\n{BOX}boundaries z 0 10 r\n{TIMES}"
CELL = f"""# A cell that takes up a signal.
define RADIUS 3
{SPACE}random_seed 4
species Signal Receptor Active
species_group mobile Signal
difc mobile 1
difc Receptor|Active(all) 0.1
variable speed = 1/4
start_surface skin
  action all both reflect
  rate Signal fsoln front speed
  rate Signal front bsoln 0.5
  panel cyl 4 5 5 6 5 5 RADIUS 10 10 side
  panel hemi 4 5 5 RADIUS 1 0 0 10 10
  panel hemi 6 5 5 RADIUS -1 0 0 10 10
  neighbors side hemi0 hemi1
  neighbors hemi0 side
  neighbors hemi1 side
end_surface
start_compartment cell
  surface skin
  point 5 5 5
end_compartment
start_compartment medium
  compartment equalnot cell
end_compartment
reaction bind Signal + Receptor(up) <-> Active(up) 0.5 0.1
reaction compartment=cell decay Signal -> 0 0.2
compartment_mol 400 Signal medium
surface_mol 60 Receptor(up) skin hemi all
mol 5 Signal 0-1 u 9
output_files counts.txt
cmd B molcountheader counts.txt
cmd e molcount counts.txt
cmd @ 0.5 set reaction_rate bindfwd 0.5*(1+time)
cmd a listmols stdout
end_file
"""


@pytest.fixture
def load(tmp_path):
    def from_text(text, changes=None, **others):
        for name, content in {"model": text, **others}.items():
            (tmp_path / f"{name}.txt").write_text(content, encoding="utf-8")
        return jostle.load(tmp_path / "model.txt", changes)

    return from_text


@pytest.fixture
def output(load, tmp_path):
    def lines(text):
        with warnings_allowed():
            jostle.run(load(text), seed=1, quiet=True, workers=1).export(
                "smoldyn", tmp_path / "out"
            )
        return (tmp_path / "out/stdout.txt").read_text(encoding="utf-8").splitlines()

    return lines


def rates(model):
    return {str(one.equation): one.rate for one in model.reactions}


def notes(model):
    found = jostle.check(model)
    return " ".join(found.notices + found.warnings)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("7.6%3", 2),
        ("{1+2}*[3-1]/4", 1.5),
        ("log(exp(2))", 2),
        ("atan2(0,-1)", np.pi),
        ("2*-3", -6),
        ("fabs(pow(-2,3))", 8),
        ("1e-1-1", -0.9),
    ],
)
def test_expressions(text, value):
    assert Numbers().number(text) == pytest.approx(value)


def test_defines_replace_substrings_and_the_first_one_wins(load):
    text = (
        f"define K 5\ndefine K 6\ndefine KK K0\ndefine S 1+2\n{PLANE}species AK FILEROOT\n"
        f"mol KK AK u u\ndifc AK S*2\n"
    )
    model = load(text)
    assert [*model.species] == ["A5", "model"]
    assert (model.species["A5"].count, model.species["A5"].diffusion) == (50, 5)
    changed = load(text, {"define.K": 7, "define.TYPO": 1})
    assert changed.species["A7"].count == 70 and "--define TYPO: the file does not use it" in notes(
        changed
    )


def test_conditions_nest_and_defines_keep_to_their_file(load):
    inner = "species LOCAL SHARED\ndefine_global BACK C\n/*\nspecies D\n*/\nend_file\nspecies E\n"
    conditions = (
        "ifdefine NO\n ifundefine NO\n species F\n endif\n species G\nelse\nspecies BACK\nendif\n"
    )
    model = load(
        f"{PLANE}define LOCAL A\ndefine_global SHARED B\nread_file inner.txt\n{conditions}",
        inner=inner,
    )
    assert [*model.species] == ["LOCAL", "B", "C"] and "Smoldyn overlooks this ifundefine" in notes(
        model
    )


def test_units_are_converted(load):
    model = load(
        f"units um ms\n{PLANE}species A B\ndifc A 1|um^2/s\nunits nm s\ndifc B 2e9\n"
        f"end_units\nmol 1 A 5000|nm 6\n"
    )
    assert (model.units.time, model.species["A"].positions) == ("ms", ((0, 1),))
    assert [one.diffusion for one in model.species.values()] == pytest.approx([1e-3, 2])


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\n")]
)
def test_any_encoding_and_line_ends(load, tmp_path, encoding, end):
    (tmp_path / "saved.cfg").write_bytes(f"# µm\n{CELL}".replace("\n", end).encode(encoding))
    assert jostle.load(tmp_path / "saved.cfg") == load(CELL)


def test_the_converted_file_gives_the_same_result_and_output(load, tmp_path):
    model = load(CELL)
    jostle.save(model, tmp_path / "cell.toml")
    first, second = (
        jostle.run(tmp_path / name, quiet=True, workers=1) for name in ("model.txt", "cell.toml")
    )
    assert same(first, second) and first.counts["species"].values.tolist() == [
        "Signal",
        "Receptor",
        "Active",
    ]
    second.export("smoldyn", tmp_path / "out")
    header, *rows = (tmp_path / "out/counts.txt").read_text().splitlines()
    assert (header, rows[0], len(rows)) == ("time Signal Receptor Active", "0 405 60 0", 9)
    assert rows[-1].split()[1:] == [str(one) for one in first.counts.values[0, -1]]
    assert "Signal(front) " in (tmp_path / "out/stdout.txt").read_text()
    first.report(tmp_path / "report.html")


def test_the_notices_name_each_pitfall(load):
    more = (
        "reaction like Signal + Signal(front) -> 0 0.1\n"
        "reaction flat Active(up) + Receptor(up) -> 0 0.1\n"
    )
    more += (
        "reaction rival Signal + Receptor(up) -> 0 0.1\n"
        "surface skin action Active both absorb\nboxsize 1\n"
    )
    text = notes(model := load(CELL.replace("output_files", more + "output_files")))
    for expected in (
        "walls are switched off",
        "like runs at 0.2, twice its typed rate",
        "'flat' is not in 3D, so its nominal rate only sets a distance of",
        "across the edges of panels, unlike in Smoldyn: flat",
        "bindfwd at 0.5 from the front",
        "'bindfwd' and 'rival' compete for one pair",
        "bindfwd has K = 5",
        "Absorbing surfaces also take",
        "passed over: boxsize. Every pair in range is found",
    ):
        assert expected in text
    assert model.space.boundary == ("open",) * 3


def test_patterns_pair_up_and_count_each_way(load):
    reactions = "reaction a A|A|B -> 0 2\nreaction b A|B + A|B -> 0 3\nreaction c ?&B -> ?&A 5\n"
    assert rates(load(f"{SPACE}species A B AB BB AA\ndifc all 1\n{reactions}")) == {
        "A -> 0": 4,
        "B -> 0": 2,
        "A + A -> 0": 3,
        "A + B -> 0": 3,
        "B + B -> 0": 3,
        "AB -> AA": 5,
        "BB -> AB": 5,
    }


def test_rules_make_species_that_take_after_their_parents(load):
    wall = (
        "start_surface s\naction A both reflect\naction_rule AAA back absorb\n"
        "panel sph 5 5 5 1 9 9\nend_surface\n"
    )
    rules = (
        "difc_rule AAA 7\nreaction_rule r * + * <-> ** 3 5\nexpand_rules on-the-fly\n"
        "mol 3 A u u u\n"
    )
    model = load(f"{SPACE}species A\ndifc A 2\n{wall}{rules}")
    assert rates(model) == {
        "A + A -> AA": 3,
        "A + AA -> AAA": 3,
        "AA -> A + A": 5,
        "AAA -> A + AA": 10,
    }
    assert [one.diffusion for one in model.species.values()] == pytest.approx(
        [2, 2 / 2 ** (1 / 3), 7]
    )
    assert [one.meets["s"].inside for one in model.species.values()] == [
        "reflect",
        "reflect",
        "absorb",
    ]


@pytest.mark.parametrize(
    ("dimension", "panel", "front"),
    [
        (2, "rect -x 5 1 8", [4, 5]),
        (2, "rect +y 9 5 -8", [5, 6]),
        (2, "tri 1 5 9 5", [5, 4]),
        (2, "disk 5 5 4 0 1", [5, 6]),
        (2, "cyl 1 5 9 5 -2", [5, 5]),
        (2, "hemi 5 5 -2 1 0 9", [4, 5]),
        (3, "rect +y 1 5 1 8 8", [5, 6, 5]),
        (3, "rect -z 9 1 5 -8 8", [5, 5, 4]),
        (3, "tri 0 0 5 30 0 5 0 30 5", [5, 5, 6]),
        (3, "disk 5 5 5 4 -1 0 0 9", [4, 5, 5]),
        (3, "cyl 1 5 5 9 5 5 -2 9 9", [5, 5, 5]),
        (3, "hemi 5 5 5 -2 1 0 0 9 9", [4, 5, 5]),
    ],
)
def test_each_shape_has_its_front(output, dimension, panel, front):
    """What is released in front of a panel is visible from there, and what is behind it is not."""
    text = f"""{PLANE if dimension == 2 else SPACE}species A B
start_surface s\npanel {panel}\nend_surface\nstart_compartment c\nsurface s
point {" ".join(map(str, front))}\nend_compartment
reaction r A(up) -> A + B(bsoln) 1e9\nsurface_mol 50 A(up) s all all\ncmd a molcountincmpt c"""
    assert output(text) == ["1 50 0"]


def test_walls_of_two_kinds_and_jumps_across_the_box(load):
    start = f"dim 2\n{TIMES}species A\ndifc A 1\nboundaries y 0 10 p\n"
    model = load(f"{start}low_wall x 0 a\nhigh_wall x 1 r\nmol 20000 A u u\n")
    left = jostle.run(model, duration=0.5, dt=0.01, seed=1, quiet=True).counts.values[0, -1, 0]
    assert_mean(np.arange(20_000) < left, 8 / np.pi**2 * np.exp(-(np.pi**2) / 8), resolves=0.06)
    jumps = "panel rect +x 0 0 10\npanel rect -x 10 0 10\njump rect0 front <-> rect1 front\n"
    model = load(
        f"{start}boundaries x 0 10\nstart_surface s\naction all both periodic\n{jumps}end_surface\n"
    )
    assert model.space.boundary == ("periodic", "open") and not model.regions


def test_commands_run_in_smoldyns_order_and_its_clock_takes_eleven_steps(output):
    timings = "a", "@ 9", "A", "x 0 1 0.1 3", "i 0.15 0.5 0.25", "b", "& 2", "I 1 4 3", "N 10", "B"
    commands = "".join(f'cmd {one} echo stdout "{one[0]} "\n' for one in timings)
    text = f"{PLANE}time_step 0.1\nspecies A\n{commands}cmd a molcount\n"
    assert output(text) == ["B N b x I x & i I x i N A a @ 1.1 0"]


def test_the_rows_of_each_command(output):
    commands = {
        "molcountheader": ["time A B"],
        "molcount": ["2 3 1"],
        "molcountonsurf s": ["2 0 1"],
        "molcountinbox 0 3 0 10": ["2 2 0"],
        "molcountincmpt c": ["2 1 0"],
        "molcountspecieslist stdout A B B(all)": ["2 3 0 1"],
        "molcountspace A x 0 8 4 0 10 0": ["2 1 1 1 0"],
        "molcountspaceradial all(all) 5 5 9 3 0": ["2 2 2 0"],
        "molcountspacepolarangle A 3 3 0 1 -1 -1 4 0": ["2 0 2 0 1"],
        "radialdistribution A A 2 1 0": ["2 0.0530516"],
        "molpos A": ["2 1 2 2.5 2 5 5.5"],
        "molmoments A": ["2 3 2.83333 3.16667 2.72222 2.52778 2.52778 2.72222"],
        "listmols": [
            "A(solution) 1 2 1",
            "A(solution) 2.5 2 2",
            "A(solution) 5 5.5 3",
            "B(front) 7 5 4",
        ],
        "listmols3 B(all)": ["1 2 1 7 5 4"],
        "listmolscmpt all(all) c": ["1 1 0 5 5.5 3"],
        "trackmol 3": ["2 A solution 3 5 5.5 in"],
    }
    text = f"""{PLANE}time_start 2\ntime_stop 3\nspecies A B
start_surface s\npanel sph 5 5 2 9\nend_surface\nnew_compartment c
compartment c surface s\ncompartment c point 5 5
mol 1 A 1 2\nmol 1 A 2.5 2\nmol 1 A 5 5.5\nsurface_mol 1 B(front) s sph sph0 7.1 5\n"""
    lines = output(text + "".join(f"cmd b {one}\n" for one in commands))
    assert lines == [line for own in commands.values() for line in own]


def test_displacements_averages_logs_and_formats(output):
    text = f"""{PLANE}boundaries x 0 10 p\nspecies A B\ndrift A 16 0\nmol 1 A 1 1\nmol 1 B 2 3
reaction r B -> 0 1e9\nreaction_log stdout r all\noutput_format csv\noutput_precision 3
cmd b echo stdout "gone"\ncmd b overwrite stdout\ncmd N 8 meansqrdisp A x
cmd I 0 3 1 molcountspace A x 0 4 2 0 10 4"""
    assert output(text) == ["0 r 2 3 2", "0.375,0.25,0.25", "1,256,6.55e+04"]


def test_commands_that_change_molecules(output):
    steps = {
        "pointsource A 40 5 5": "40 0",
        "volumesource B 10 0 1 0 1": "40 10",
        "killmolinsphere all s": "0 10",
        "gaussiansource A 30 9 0.1 9 0.1": "30 10",
        "equilmol A B 5-x": "30 10",
        "equilmol A B 1": "0 40",
        "fixmolcountrange B 5 20": "0 20",
        "ifless B 20 killmol B": "0 20",
        "ifless A 1 fixmolcount A 8*time": "9 20",
        "set mol 3 B u u": "9 23",
        "set reaction_rate r 1e9": "9 23",
        "killmol B": "0 0",
    }
    commands = "".join(f"cmd & {k} {one}\ncmd & {k} molcount\n" for k, one in enumerate(steps, 1))
    sphere = "start_surface s\npanel sph 5 5 1 9\nend_surface\n"
    lines = output(f"{PLANE}time_stop 2\nspecies A B\n{sphere}reaction r A -> 0\n{commands}")
    assert [line.split(" ", 1)[1] for line in lines] == [*steps.values()]


def test_a_later_action_cancels_a_rate_and_set_changes_both(output):
    text = f"""{PLANE}species A B\ndifc all 400\nstart_surface s\naction all both reflect
rate A bsoln back -1
action A back reflect\npanel sph 5 5 1 9\nend_surface\nmol 50 A 5 5
cmd N 2 molcountspecieslist stdout A A(back) B
cmd & 2 set surface s action A back multiple\ncmd & 4 set surface s rate A back bsoln -1 B
cmd & 6 set surface s action B both absorb"""
    assert output(text) == ["0 50 0 0", "0.25 50 0 0", "0.5 0 50 0", "0.75 0 0 50", "1 0 0 0"]


def test_a_source_that_is_not_whole_is_poisson(load):
    model = load(f"{PLANE}species A\ncmd I 1 8 1 pointsource A 2.5 5 5\n")
    counts = jostle.run(model, seed=1, quiet=True, workers=1, replicates=400).counts.values[
        :, -1, 0
    ]
    assert_mean(counts, 20)
    assert_mean((counts - 20) ** 2, 20, resolves=0.35)


def test_an_export_stays_in_its_folder_and_spares_models(load, tmp_path):
    names = f"../up.txt {tmp_path}/absolute.txt sub/kept.txt"
    commands = "".join(f"cmd b molcount {one}\n" for one in names.split())
    model = load(f"{PLANE}species A\noutput_files {names}\nappend_files sub/kept.txt\n{commands}")
    result, folder = jostle.run(model, quiet=True), tmp_path / "out"
    for _ in range(2):
        result.export("smoldyn", folder)
    written = {str(one.relative_to(folder)): one.read_text() for one in folder.rglob("*.txt")}
    assert written == {"up.txt": "0 0\n", "absolute.txt": "0 0\n", "sub/kept.txt": "0 0\n" * 2}
    assert sorted(one.name for one in tmp_path.iterdir()) == ["model.txt", "out"]
    (folder / "up.txt").write_text(CELL)
    with pytest.raises(jostle.InputError, match="is a model file"):
        result.export("smoldyn", folder)
    (folder / "up.txt").unlink()
    (folder / "up.txt").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(jostle.InputError, match="leads out of"):
        result.export("smoldyn", folder)
    with pytest.raises(jostle.InputError, match="within the folder"):
        model.replace({"observe.smoldyn.outputs.0.file": "../up.txt"})


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("difm A 1 0 0 1", "line 8: difm: is not supported"),
        ("start_lattice l", "line 8: start_lattice: is not supported"),
        ("cmd e translatemol A 1 1", "line 8: cmd: translatemol is not supported"),
        ("cmd e set species B", "line 8: cmd: set species is not supported"),
        ("start_surface s\nneighbor_action hop", "line 9: neighbor_action: is not supported"),
        ("surface s rate A(up) fsoln bsoln 1", "line 8: surface: a rate for a bound molecule"),
        ("mol 1 B u u", "line 8: mol: there is no species 'B'"),
        ("mol 1 A 1 2 3", "line 8: mol: has '3' too many"),
        ("difc A 1 + 1", "line 8: difc: has"),
        ("difc A -1", "line 7: species.A.diffusion = -1.0: must not be negative"),
        ("difc A pi", "'pi' is no variable"),
        ("reaction r A -> A(up) 1", "line 8: reaction: A.up. is bound"),
        ("surface s panel tri 1 1 1 1", "line 8: regions.s.panels.0.corners: coincide"),
        ("read_file inner.txt", "inner.txt, line 1: read_file: model.txt includes itself"),
        ("read_file absent.txt", "line 8: read_file: there is no file 'absent.txt'"),
        ("define Q QQQQQQQQ\nspecies Q", "line 9: species: the define Q makes the text grow"),
        ("reaction_rule r * -> *A 1\nexpand_rules all", "line 9: expand_rules: r .* without end"),
        ("reaction_rule r * + * -> ** 1\nexpand_rules all", "without end"),
        ("reaction_rule r * + * -> *B* 1\nexpand_rules on-the-fly\nmol 9 A u u", "without end"),
        ("difc a&b&c&d&e&f&g&h&i&j&k&l 1", "more than 5,000 alternatives"),
    ],
)
def test_refusals_name_the_file_the_line_and_the_cause(load, text, complaint):
    started = time.process_time()
    with pytest.raises(jostle.InputError, match=f"model.txt: .*{complaint}"):
        load(f"{PLANE}species A\n{text}\n", inner="read_file model.txt")
    assert time.process_time() - started < 60  # a guard against hanging, not a target


def test_includes_that_multiply_are_refused(load):
    levels = {f"f{level}": f"read_file f{level + 1}.txt\n" * 9 for level in range(12)}
    with pytest.raises(jostle.InputError, match="more than 1,000 files"):
        load(f"{PLANE}read_file f0.txt\n", **levels, f12="")


def test_a_damaged_file_is_refused_or_read(load):
    draw, lines = (
        random.Random(1),
        CELL.replace("compartment_mol 400 Signal medium", "").splitlines(),
    )
    words = [
        *CELL.split(),
        *[
            "0",
            "-1",
            "1e400",
            "nan",
            "(",
            "*",
            "?",
            "|",
            "&",
            "{",
            "}",
            "[",
            "all",
            "->",
            "<->",
            "+",
            "1|nm",
            "1|kg",
            "u",
            "1-2",
            "°",
            "\\",
            "$1",
            "set",
        ],
    ]
    words += [
        "reaction_rule",
        "expand_rules",
        "product_placement",
        "fixed",
        "bounce",
        "jump",
        "ifless",
        "x",
        "i",
        "fixmolcount",
        "equilmol",
        "units",
    ]
    refused = 0
    for _ in range(150 * int(os.environ.get("JOSTLE_TEST_EFFORT", "1"))):
        damaged = [line.split() for line in lines]
        for line in draw.choices(damaged, k=draw.randint(1, 2)):
            place = draw.randint(0, len(line))
            line[place : place + draw.choice([0, 1, 1, 9])] = draw.choices(
                words, k=draw.randint(0, 2)
            )
        try:
            jostle.check(load("\n".join(map(" ".join, damaged))))
        except jostle.InputError:
            refused += 1
    assert refused > 50


@pytest.mark.slow
def test_the_public_examples_run_or_are_refused_by_name(shared, tmp_path):
    with (shared / "smoldyn/corpus/index.csv").open() as index:
        files = {one["file"]: one["in_scope"] == "yes" for one in csv.DictReader(index)}
    refused = {}
    for name in files:
        try:
            model = jostle.load(shared / "smoldyn/corpus" / name)
        except jostle.InputError as error:
            refused[name] = str(error)
            continue
        with warnings_allowed():
            jostle.Simulation(model, seed=1, quiet=True).run(2 * model.run.dt)
    assert all("is not supported" in refused[name] for name in refused if not files[name])
    # Smoldyn cannot read these either: two lack a file that they include.
    assert {name.split("/")[-1] for name in refused if files[name]} == {
        "define.txt",
        "ecoli.txt",
        "typas.txt",
    }


@pytest.mark.slow
def test_the_public_models_match_smoldyns_results(shared):
    stored(sheet := Sheet(1, shared / "smoldyn"))
    assert [str(one) for one in sheet.findings if one.verdict not in ("met", "no target")] == []
    assert len({one.quantity.split(":")[0] for one in sheet.findings}) == 13


def last_numbers(lines):
    return [float(one) for one in lines[-1].split()[1:]]


@pytest.mark.parametrize(
    "command", ["pointsource A 1 4*time 5", "set drift A time 0", "molcountinbox 0 time 0 10"]
)
def test_a_place_that_follows_the_time_is_refused(load, command):
    with pytest.raises(jostle.InputError, match="follows the time is not supported"):
        load(f"{PLANE}species A\ncmd e {command}\n")


def test_a_repeating_set_leaves_other_settings_alone(load):
    model = load(f"""{SPACE}species A B
start_surface s\nrate A fsoln front 1\nrate A fsoln bsoln 2\npanel sph 5 5 5 1 9 9\nend_surface
reaction r A + A -> B\nbinding_radius r 0.1\nreaction_probability r 0.5
cmd e set binding_radius r 0.2\ncmd e set surface s rate A fsoln front time""")
    assert [[*one.set] for one in model.actions] == [["reactions.2.distance"], ["reactions.0.rate"]]


BOUND_A = "start_surface s\npanel sph 5 5 2 9\nend_surface\nsurface_mol 100000 A(up) s all all\n"
FREE_A = "mol 100000 A u u\nreaction q A -> C\nreaction_probability q 0.5\n"


@pytest.mark.parametrize(
    ("text", "shares"),
    [
        (f"{FREE_A}reaction r A -> B\nreaction_probability r 0.3", (0.15, 0.5)),
        (f"reaction r A -> B 4\n{FREE_A}", (1 - np.exp(-0.5), np.exp(-0.5) / 2)),
        (
            f"reaction r A -> B 4\nreaction_probability r 1\n{FREE_A}",
            (1 - np.exp(-0.5), np.exp(-0.5) / 2),
        ),
        (
            f"{BOUND_A}surface s rate_internal A up fsoln 0.3 B\n"
            "surface s rate_internal A up bsoln 0.5 C",
            (0.3, 0.5),
        ),
    ],
)
def test_chances_of_one_molecule_compete_as_in_smoldyn(output, text, shares):
    found = last_numbers(output(f"{PLANE}species A B C\n{text}\ncmd & 1 molcount"))[1:]
    shares = np.array(shares)
    assert np.all(np.abs(np.divide(found, 1e5) - shares) < 4 * np.sqrt(shares * (1 - shares) / 1e5))


def test_the_rate_of_a_family_overrides_that_of_a_member(output):
    text = f"""{PLANE}species A B C\nreaction r A|B -> C 0\nreaction_rate r_0 0\nmol 9 A u u
cmd @ 0.5 set reaction_rate r 1e9\ncmd a molcount"""
    assert last_numbers(output(text)) == [0, 0, 9]


@pytest.mark.parametrize(
    ("panels", "jump", "end"),
    [
        ("rect -0 4 0 0 10 10 a\npanel rect +0 8 10 10 -10 -10 b", "a front -> b front", 8.51),
        ("tri 4 0 0 4 0 20 4 20 0 a\npanel tri 8 0 0 8 20 0 8 0 20 b", "a front -> b front", 8.51),
        ("rect -0 4 0 0 10 10 a\npanel rect +0 8 0 0 10 10 b", "b front -> a front", 4.51),
    ],
)
def test_a_jump_shifts_however_its_panels_are_typed(output, panels, jump, end):
    text = f"""{SPACE}species A\nstart_surface j\naction all both jump\npanel {panels}\njump {jump}
end_surface\nmol 1 A 2.51 6.3 5.4\ndrift A 2 0.3 0.1\ncmd a molpos A"""
    assert last_numbers(output(text)) == pytest.approx([end, 6.6, 5.5])


def test_jumps_across_the_box_stay_panels_if_anything_is_bound(load):
    text = f"""{PLANE}species A\nstart_surface j\naction all both jump\npanel rect +0 0 0 10 a
panel rect -0 10 10 -10 b\njump a front <-> b front\nend_surface\n"""
    assert load(text).space.boundary[0] == "periodic"
    model = load(f"{text}reaction surface=j r 0 -> A(front) 10\n")
    assert model.space.boundary[0] == "open"
    assert len(model.reactions) == 1


def test_boxes_and_bins_tell_the_sides_of_a_surface_apart(output):
    text = f"""{PLANE}species A B\nstart_surface s\npanel rect +0 5 0 10\nend_surface
surface_mol 30 A(front) s all all\nsurface_mol 20 B(back) s all all
cmd a molcountinbox 0 5 0 10\ncmd a molcountspace all(all) x 0 10 2 0 10 0"""
    assert output(text) == ["1 0 20", "1 20 30"]
