"""The saturation concentration of two multivalent proteins, from a dense and a dispersed start.

Run it as `python examples/saturation.py`. It prints both, and writes saturation.png.
"""

import matplotlib.pyplot as plt

import jostle

MODEL = jostle.example("condensate")
STARTS = {
    "dense": {},
    "dispersed": {"molecules.Adaptor.start": None, "molecules.Scaffold.start": None},
}
MICROMOLAR = 6.02214076e-7  # molecules in a cubic nanometre


def figure(duration: float | None = None) -> plt.Figure:
    page, panels = plt.subplots(2, 2, figsize=(10, 6), layout="constrained")
    for (start, changes), (course, slab) in zip(STARTS.items(), panels, strict=True):
        result = jostle.run(MODEL, changes=changes, duration=duration, seed=1, quiet=True)
        for row in result.phases.itertuples():
            value, error = row.dilute / MICROMOLAR, row.dilute_error / MICROMOLAR
            print(f"{start} start: {row.species} {value:.0f} ± {error:.0f} µM {row.remark}")
        result.plot("bonds", course).set(title=f"{start} start")
        result.plot("phases", slab)
    return page


if __name__ == "__main__":
    figure().savefig("saturation.png")
