"""BNGL files, beside BioNetGen's own simulators."""

import importlib.util
import shutil

import numpy as np
import pytest
from helpers import assert_mean, run, same, warnings_allowed
from scipy import stats

import jostle
from jostle.formats.bngl import bionetgen
from jostle.formats.bngl.source import Source

pytestmark = pytest.mark.skipif(
    not (importlib.util.find_spec("bionetgen") and shutil.which("perl")),
    reason="BioNetGen or Perl is not installed",
)


def blocks(**lines):
    named = {name.replace("_", " "): "\n".join(own.split(";")) for name, own in lines.items()}
    return "".join(f"begin {name}\n{own}\nend {name}\n" for name, own in named.items())


LOCAL = blocks(
    parameters="on 4e-4;off 1;k 2^2/8;total 2000;pi 3",
    molecule_types="R(d,y~U~P,f~0~1);K(r,r);W()",
    seed_species="R(d,y~U,f~0) total;K(r,r) 1500",
    observables=(
        "Molecules Dimers R(d!1).R(d!1);Molecules Phospho R(y~P!?);Molecules Flagged R(f~1);"
        "Molecules FreeSites K(r);Molecules Bare K(r,r);Molecules Waste W();"
        "Species Large R()>1;Species Mixed R(f~1).K();Molecules Once {MatchOnce}K(r!+);"
        "Molecules Bridges R(y!1).K(r!1,r!2).R(y!2);Species Small K()<1"
    ),
    reaction_rules=(
        "R(y~U) + K(r) <-> R(y~U!1).K(r!1) on, off;"
        "R(y!1).K(r!1) -> R(y) + K(r) 0.5;"
        "R(y~U!1).K(r!1) -> R(y~P!1).K(r!1) pi;"
        "R(y~P) -> R(y~U) k;"
        "R(f~0,y!+) -> R(f~1,y!+) 2*k;"
        "R(f~1) -> R(f~0) k;"
        "0 -> W() 900;W() -> 0 off"
    ),
)
DIMERS = blocks(
    parameters="on 1e-3;off 2",
    molecule_types="R(d~U~P)",
    seed_species="R(d~U) 3000",
    observables="Molecules Bound R(d!+);Molecules Mixed R(d~U!1).R(d~P!1);Species All R()",
    reaction_rules=(
        "R(d) + R(d) <-> R(d!1).R(d!1) on, off;R(d~P) + R(d) -> R(d~P!1).R(d!1) on;"
        "R(d~U!?) <-> R(d~P!?) 1, 1"
    ),
)
LAWS = blocks(
    parameters="k 2;time_scale 3;cat 0.3",
    molecule_types="A(s,s,p~U~P);B();C()",
    species="A(s,s,p~U) 10.5;$B() 3*k",
    observables="Molecules Free A(s,s);Molecules Phospho A(p~P);Molecules Made C()",
    functions="f() = k*Free/(1+Made) + if(Phospho>1e9,1,0);g() = f()/time_scale",
    reaction_rules=(
        "A(s,s) + A(s,s) <-> A(s!1,s).A(s!1,s) k/30, 1;A(p~U) -> A(p~P) g();0 -> C() 9*k;"
        "C() + B() -> B() Sat(k,k);C() + B() -> A(s,s,p~U) + B() MM(cat,k);C() -> 0 Hill(k,k,k)"
    ),
)
ROOMS = blocks(
    parameters="on 0.3;V 20",
    compartments="Out 3 V;Skin 2 1 Out;In 3 4 Skin",
    molecule_types="L(r);R(l)",
    seed_species="L(r)@Out 100;R(l)@Skin 30",
    observables="Molecules Bound R(l!+)",
    reaction_rules="L(r) + R(l) <-> L(r!1).R(l!1) on, 1",
)


@pytest.fixture
def load(tmp_path):
    def model_of(text, **changes):
        (path := tmp_path / "model.bngl").write_text(text, encoding="utf-8")
        return jostle.load(path, changes)

    return model_of


def by_bionetgen(text, method, duration, steps=4):
    """The observables by time, from one of its simulators."""
    settings = (
        f"method=>'{method}',t_end=>{duration},n_steps=>{steps},seed=>1,atol=>1e-10,rtol=>1e-10"
    )
    network = "generate_network({overwrite=>1})\n" * (method != "nf")
    table = bionetgen.written(
        Source(text).text, f"{network}simulate({{{settings},complex=>1}})", "gdat", 300
    )
    return np.loadtxt(table.splitlines())[:, 1:]


def observed(model, method, duration, steps=4, **settings):
    with warnings_allowed():
        return run(
            model, method, duration=duration, sample=duration / steps, **settings
        ).observables.values


@pytest.mark.parametrize("text", [LOCAL, DIMERS])
def test_local_rules_run_as_molecules_and_follow_the_network(load, text):
    """With thousands of each, the mean differs from the rate equations by a molecule or less."""
    model, expected = load(text), by_bionetgen(text, "ode", 2)
    assert model.molecules
    assert not model.species
    found = observed(model, "ssa", 2, replicates=40)
    assert (found[:, 0] == expected[0]).all()
    seen = expected[-1] > 0
    assert_mean(found[:, 1::3][..., seen], expected[1::3, seen], resolves=0.1)
    assert not found[..., ~seen].any()


@pytest.mark.parametrize("text", [LOCAL, DIMERS, LAWS, ROOMS])
def test_a_generated_network_follows_bionetgen(load, text):
    model = load(text, **{"run.method": "ode", "parameters.box_side": "7 um"})
    assert observed(model, "ode", 2)[0] == pytest.approx(by_bionetgen(text, "ode", 2), 1e-4, 1e-6)


@pytest.mark.parametrize("text", [LOCAL, LAWS])
def test_the_converted_file_gives_the_same_result(load, tmp_path, text):
    jostle.save(model := load(text), tmp_path / "model.toml")
    with warnings_allowed():
        assert same(run(model, "ssa"), run(tmp_path / "model.toml", "ssa"))


FUNCTIONS = blocks(
    parameters="V 0;a V+2;k log2(a)+avg(1,a,2)*sum(a,1)-asinh(a)+acosh(a)+atanh(1/a)+rint(a/3)",
    molecule_types="A(p~U~P)",
    seed_species="A(p~U) 100;A(p~P) V",
    observables="Molecules P A(p~P)",
    reaction_rules="A(p~U) -> A(p~P) k/100",
)


@pytest.mark.parametrize(("text", "typed"), [(ROOMS, "V 20"), (FUNCTIONS, "V 0")])
def test_a_parameter_that_is_set_later_moves_all_that_depends_on_it(load, text, typed):
    model = load(text).replace({"parameters.V": 7})
    expected = by_bionetgen(text.replace(typed, "V 7"), "ode", 2)
    assert observed(model, "ode", 2)[0] == pytest.approx(expected, 1e-4, 1e-6)


def test_the_time_of_functions_runs_from_t_start(load):
    text = blocks(
        species="A() 0",
        observables="Molecules N A()",
        functions="f() = 10*time()^2",
        reaction_rules="0 -> A() f()",
    )
    model = load(text + "simulate({method=>'ode', t_start=>-1, t_end => 2 * 1.5, stop_if=>'N>1'})")
    with pytest.warns(jostle.JostleWarning, match="stop_if is passed over"):
        assert run(model, "ode").observables.values[0, -1, 0] == pytest.approx(10 * 28 / 3, 1e-5)


def test_geometry_can_be_added(load):
    model = load(DIMERS)
    shape = {"molecules.R.types.d.radius": "2 nm", "molecules.R.types.d.diffusion": "10 um^2/s"}
    shape |= {f"bindings.{number}.length": "1 nm" for number in range(len(model.bindings))}
    with pytest.raises(jostle.InputError, match=r"molecules\.R\.types\.d\.radius"):
        jostle.check(model, method="springs")
    result = run(model.replace(shape), "springs", duration="5 us", sample="5 us")
    assert result.observables.sel(observable="All").values[0, 0] == 3000


def test_actions_are_read_for_their_times_and_never_run(load, tmp_path):
    marker = tmp_path / "ran"
    actions = (
        f"simulate({{method=>'nf',t_end=>open(F,'>{marker}')}})\nbegin actions\n"
        f"setConcentration('W()',open(F,'>{marker}'))\n"
        'simulate({method=>"nf", t_start=>1, \\\n t_end=>7, n_steps=>3})\nend actions\n'
    )
    model = load(LOCAL + actions)
    assert (model.run.duration, model.run.sample) == (6, 2)
    assert "without: setConcentration, earlier simulations" in jostle.check(model).warnings[0]
    with pytest.raises(jostle.InputError, match="this setOption is not supported"):
        load(f"setOption(open(F,'>{marker}'))\n{LOCAL}")
    assert not marker.exists()


CHAINS = blocks(
    seed_species="A(l,r) 100",
    reaction_rules="A(l,r) + A(l) -> A(l,r!1).A(l!1) 1",
)


def test_an_endless_network_is_refused_unless_the_file_limits_it(load, monkeypatch):
    monkeypatch.setattr(bionetgen, "MOST_SPECIES", 8)
    with pytest.raises(jostle.InputError, match=r"depends on other sites.* more than 8 species"):
        load(CHAINS)
    assert len(load(CHAINS + "generate_network({max_stoich=>{A=>4}})").species) == 4
    monkeypatch.setattr(bionetgen, "MOST_SPECIES", 10**6)
    monkeypatch.setattr("jostle.formats.bngl.reader._PATIENCE_WITH_POLYMERS", 0.5)
    with pytest.raises(jostle.InputError, match="was still growing"):
        load(CHAINS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LOCAL.replace("W() -> 0", "V() -> 0"), "BioNetGen cannot read it: .*V"),
        (LOCAL.replace("900", "900 TotalRate"), r"line \d+: TotalRate is not supported"),
        (
            LOCAL + "begin energy patterns\nend energy patterns\n",
            "'energy patterns' is not supported",
        ),
        (LOCAL.removesuffix("end reaction rules\n"), "begin reaction rules has no end"),
        (LOCAL.replace("2^2", "-2^2"), "k is -0.5 or 0.5"),
        (LOCAL.replace("off 1", "off 1×2"), "line 3: '×' cannot stand"),
    ],
)
def test_a_fault_is_named(load, text, cause):
    with pytest.raises(jostle.InputError, match=cause):
        load(text)


def test_what_is_missing_is_named(load, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda _: None)
    with pytest.raises(jostle.InputError, match="needs Perl"):
        load(LOCAL)
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(jostle.InputError, match=r"jostle\[bngl\]"):
        load(LOCAL)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "duration"),
    [
        ("egfr_net", 40),
        ("toy-jim", 120),
        ("Repressilator", 4e4),
        ("gene_expr_func", 1e4),
        ("simple_nfsim", 20),
    ],
)
def test_public_networks_follow_bionetgen(shared, name, duration):
    text = (path := shared / f"bngl/{name}.bngl").read_text(encoding="utf-8")
    found = observed(jostle.load(path), "ode", duration)[0]
    assert found == pytest.approx(by_bionetgen(text, "ode", duration), 1e-3, 1e-6)


@pytest.mark.slow
def test_pentavalent_chains_follow_nfsim(shared):
    path, more = shared / "bngl/FTC_A5_B5_30uM.bngl", "Species Large poly_A()>3\nend observables"
    model = jostle.load(path, {"observe.observables.Large": {"clusters": ["poly_A()>3"]}})
    theirs = by_bionetgen(
        path.read_text(encoding="utf-8").replace("end observables", more), "nf", 0.202, 101
    )[2:]
    ours = observed(model, "ssa", 2.002, 1001)[0, 2:]
    varying = [1, 3, 4]
    assert_mean(
        theirs[:, varying],
        ours[:, varying].mean(0),
        expected_error=stats.sem(ours[:, varying]),
        resolves=0.12,
    )


@pytest.mark.slow
def test_a_public_network_with_limits_follows_bionetgen(shared):
    """It has no observables, so its species are compared."""
    source = Source((path := shared / "bngl/blbr.bngl").read_text(encoding="utf-8"))
    actions = "generate_network({max_stoich=>{R=>5,L=>5}})\nsimulate_ode({t_end=>1,n_steps=>2})"
    expected = np.loadtxt(bionetgen.written(source.text, actions, "cdat", 300).splitlines())
    found = run(path, "ode", duration=1, sample=0.5).counts.values[0]
    assert found == pytest.approx(expected[:, 1:], 1e-3)
