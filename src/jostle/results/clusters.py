"""Statistics of clusters, pooled over replicates. A lone molecule is a cluster of size 1."""

from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame


def one_by_one(counted: "DataFrame") -> "DataFrame":
    """Table `clusters` with a row for each cluster, like `complexes` but of unknown shape."""
    rows = counted.loc[counted.index.repeat(counted["count"])]
    return rows.drop(columns="count").assign(radius_of_gyration=float("nan"))


def summary(complexes: "DataFrame") -> "DataFrame":
    """By time. Mean occupancy is the size of the cluster that the average molecule is in."""
    groups = complexes.assign(squared=complexes["size"] ** 2).groupby("time")
    table = groups.agg(
        clusters=("size", "count"),
        mean_size=("size", "mean"),
        size_deviation=("size", "std"),
        mean_occupancy=("squared", "mean"),
        radius_of_gyration=("radius_of_gyration", "mean"),
    )
    table["mean_occupancy"] /= table["mean_size"]
    return table.reset_index()


def _distribution(complexes: "DataFrame", keys: list[str], among: list[str]) -> "DataFrame":
    groups = complexes.groupby(["time", "size", *keys])["radius_of_gyration"]
    table = groups.agg(count="size", radius_of_gyration="mean").reset_index()
    table["frequency"] = table["count"] / table.groupby(among)["count"].transform("sum")
    molecules = table["size"] * table["count"]
    table["share_of_molecules"] = molecules / molecules.groupby(table["time"]).transform("sum")
    return table


def sizes(complexes: "DataFrame") -> "DataFrame":
    """By time and size. `frequency` is among the clusters of that time."""
    return _distribution(complexes, [], ["time"])


def compositions(complexes: "DataFrame") -> "DataFrame":
    """By time and make-up. `frequency` is among the clusters of that time and size."""
    members = [name for name in complexes.columns if name.startswith("n(")]
    return _distribution(complexes, members, ["time", "size"])


POOLED: dict[str, Callable[["DataFrame"], "DataFrame"]] = {
    "cluster_summary": summary,
    "cluster_sizes": sizes,
    "cluster_compositions": compositions,
}


def _plot_summary(complexes: "DataFrame", ax: "Axes") -> None:
    table = summary(complexes)
    for column in ("mean_size", "mean_occupancy"):
        ax.plot(table["time"], table[column], label=column.replace("_", " "))
    ax.set(xlabel=f"time ({complexes.attrs['units']['time']})", ylabel="molecules in a cluster")


def _late(complexes: "DataFrame") -> "DataFrame":
    """The second half of the run, as if it were one sample."""
    return complexes[complexes["time"] >= complexes["time"].max() / 2].assign(time=0.0)


def _plot_sizes(complexes: "DataFrame", ax: "Axes") -> None:
    table = sizes(_late(complexes))
    for shift, column, label in (
        (-0.2, "frequency", "of clusters"),
        (0.2, "share_of_molecules", "of molecules"),
    ):
        ax.bar(table["size"] + shift, table[column], 0.4, label=label)
    ax.set(ylabel="share")


def _plot_compositions(complexes: "DataFrame", ax: "Axes") -> None:
    from jostle.results.plots import literal

    totals = _late(complexes).groupby("size").sum().filter(regex=r"^n\(")
    shares = totals / totals.to_numpy().sum()
    for column, top in shares.cumsum(axis=1).items():
        label = literal(str(column)[2:-1])
        ax.bar(shares.index, shares[column], bottom=top - shares[column], label=label)
    ax.set(ylabel="share of molecules")


def _plot_gyration(complexes: "DataFrame", ax: "Axes") -> None:
    groups = _late(complexes).groupby("size")["radius_of_gyration"]
    mean = groups.mean()
    ax.errorbar(mean.index, mean, groups.std().fillna(0), fmt="o", label="mean and deviation")
    ax.set(ylabel=f"radius of gyration ({complexes.attrs['units']['radius_of_gyration']})")


def plot_diffusion(table: "DataFrame", ax: "Axes") -> "Axes":
    ax.errorbar(table["size"], table["D"], table["error"].fillna(0), fmt="o")
    ax.set(xlabel="cluster size", ylabel=f"D ({table.attrs['units']['D']})")
    ax.locator_params(axis="x", integer=True)
    return ax


PLOTS: dict[str, Callable[["DataFrame", "Axes"], None]] = {
    "clusters": _plot_sizes,
    "cluster_sizes": _plot_sizes,
    "cluster_summary": _plot_summary,
    "cluster_compositions": _plot_compositions,
    "complexes": _plot_gyration,
}
IN_DETAIL = ("cluster_compositions", "complexes")  # which need the table `complexes`


def plot(what: str, complexes: "DataFrame", ax: "Axes") -> "Axes":
    if what != "cluster_summary":
        ax.set_xlabel("cluster size (second half of the run)")
        ax.locator_params(axis="x", integer=True)
    PLOTS[what](complexes, ax)
    ax.legend(frameon=False)
    return ax
