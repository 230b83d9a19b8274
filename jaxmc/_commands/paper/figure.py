"""The panels of the paper's figures, on one sheet."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from .descent import Outcome

_HISTORY_LABELS = {
    "sampled_cost": r"sampled cost $F_S$",
    "error": r"error $F_{\mu_a}$",
    "step_size": r"step size $\alpha$",
    "photons": r"sample size $|S|$",
    "v_parallel": r"$V_\parallel$",
    "v_total": r"$V_\mathrm{tot}$",
}


def save_figure(path: Path, outcomes: list[Outcome]) -> None:
    figure = Figure(figsize=(9, 10.5), layout="constrained")
    mua_axes, data_axes, *history_axes = figure.subplots(4, 2).flat
    phantom, modality = outcomes[0].phantom, outcomes[0].setup.modality
    depths = np.asarray(phantom.depths)
    truth = {"color": "black", "linestyle": "--", "linewidth": 1, "zorder": 3}
    mua_axes.plot(depths, phantom.mua, label="truth", **truth)
    mua_axes.set(xlabel="depth (cm)", ylabel=r"$\mu_a$ (1/cm)")
    data_axes.set(xlabel="depth (cm)", ylabel=f"{modality.upper()} data")
    for outcome in outcomes:
        mua_axes.plot(depths, outcome.mua, label=outcome.setup.label)
        data_axes.plot(depths, outcome.modeled_data)
        data_axes.plot(depths, outcome.data, **truth)
    for axes, (name, label) in zip(history_axes, _HISTORY_LABELS.items(), strict=True):
        if not any(np.any(outcome.history[name] > 0) for outcome in outcomes):
            axes.remove()  # The baseline runs no tests.
            continue
        for outcome in outcomes:
            values = outcome.history[name]
            axes.loglog(np.arange(1, len(values) + 1), values, linewidth=0.8)
        axes.set(xlabel="step", ylabel=label)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=100)
