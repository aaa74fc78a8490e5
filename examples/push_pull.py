"""The push-pull network: its response curve by ode, ssa and hard, and its density profiles.

Run it as `python examples/push_pull.py`. It takes about three minutes and writes push_pull.png.
"""

import matplotlib.pyplot as plt

import jostle

MODEL = jostle.example("push_pull")
RATIOS = (0.25, 0.5, 0.8, 1.0, 1.25, 1.6, 2.0)
# The kinase's k_cat + k_d stays at this value, so that its intrinsic Michaelis constant does too.
RELEASE = MODEL.reactions[0].reverse_rate + MODEL.reactions[1].rate


def modified_fraction(method: str, ratio: float, duration: float) -> float:
    """The mean of (Sp + PSp) / all substrate, when the kinase is `ratio` times as fast."""
    k_cat = ratio * MODEL.reactions[3].rate
    changes = {"reactions.1.rate": k_cat, "reactions.0.reverse_rate": RELEASE - k_cat}
    result = jostle.run(
        MODEL, method=method, duration=duration, sample=duration / 1000, changes=changes, quiet=True
    )
    means = result.counts.sel(time=slice(duration / 4, None)).mean(["replicate", "time"])
    modified = means.sel(species=["Sp", "PSp"]).sum()
    return float(modified / (modified + means.sel(species=["S", "KS"]).sum()))


def figure(duration: float = 20_000) -> plt.Figure:
    page, (response, profiles) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for method, style, length in (("ode", "-", 50), ("ssa", "d", 50), ("hard", "o", 1)):
        fractions = [modified_fraction(method, ratio, duration * length) for ratio in RATIOS]
        response.plot(RATIOS, fractions, style, label=method)
    response.set(xlabel="k_cat of the kinase / of the phosphatase", ylabel="(Sp + PSp) / substrate")
    response.legend()

    # Faster enzymes leave the substrate no time to spread out.
    faster = {"reactions.1.rate": 1.0, "reactions.3.rate": 1.0}
    result = jostle.run(MODEL, duration=duration / 4, changes=faster, quiet=True)
    result.profile.mean(["replicate", "time"]).plot.line(ax=profiles, hue="species")
    profiles.set(title="kinase at x = -5, phosphatase at x = 5")
    return page


if __name__ == "__main__":
    figure().savefig("push_pull.png")
