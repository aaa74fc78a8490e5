"""How long a ligand stays away from its receptor, beside the theory of an isolated pair.

Run it as `python examples/rebinding.py`. It writes rebinding.png.
"""

import matplotlib.pyplot as plt
import numpy as np

import jostle
from jostle import theory

MODEL = jostle.example("rebinding")


def figure(duration: float | None = None) -> plt.Figure:
    # The pair starts bound, so partings and bindings take turns.
    events = jostle.run(MODEL, duration=duration, quiet=True).events.time.to_numpy()
    away = np.diff(events)[::2]
    times = np.geomspace(20 * MODEL.run.dt, away.max(), 60)
    k_a = MODEL.reactions[0].rate
    isolated = 1 - theory.pair_bound_probability(times, r0=1, distance=1, diffusion=1, k_a=k_a)
    # Those that escape come back at the bulk rate.
    bulk_rate = theory.collins_kimball_rate(k_a, distance=1, diffusion=1) / MODEL.space.volume

    page, axes = plt.subplots(layout="constrained")
    axes.loglog(times, [(away > time).mean() for time in times], "o", label="hard")
    axes.loglog(times, isolated, label="isolated pair")
    axes.loglog(times, isolated * np.exp(-bulk_rate * times), "--", label="with return from bulk")
    axes.set(xlabel="time since parting (ns)", ylabel="share not yet bound again", ylim=(1e-3, 1))
    axes.legend()
    return page


if __name__ == "__main__":
    figure().savefig("rebinding.png")
