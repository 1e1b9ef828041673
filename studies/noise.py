"""Draw the results of noise.toml, from the default database, into noise.png."""

from pathlib import Path

import stallwart as sw

PANELS = {
    "noise": "most noise",
    "model_error": "largest error in the model's $a$",
    "evaluations": "evaluations until the orbit is held",
    "energy": "energy",
}
LAWS = {"PFC": "#D55E00", "SPFC": "#0072B2", "auto": "#009E73", "Polyak": "#CC79A7", "OGY": "#E69F00"}

with sw.connect() as db:
    table = db.sql(Path(__file__).with_suffix(".sql").read_text(encoding="utf-8"))

figure, axes = sw.plots.figure(2, 2, size=(9.5, 6.6))
for place, (method, rows) in enumerate(table.groupby("method")):
    law, _, feedback = str(method).partition(", ")
    style = {"color": LAWS.get(law, "black"), "linestyle": "--" if feedback == "measured" else "-"}
    # Equal values would hide each other.
    periods = rows["period"] * (1 + 0.015 * (place - 4))
    for ax, column in zip(axes, PANELS, strict=True):
        ax.plot(
            periods,
            rows[column],
            marker="s" if feedback == "measured" else "o",
            markersize=4,
            label=method,
            **style,
        )
for ax, label in zip(axes, PANELS.values(), strict=True):
    ax.set(xscale="log", yscale="log", xlabel="period", ylabel=label)
    ax.set_xticks(table["period"].unique(), labels=table["period"].unique())
    ax.set_xticks([], minor=True)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
figure.savefig("noise.png", dpi=110)
