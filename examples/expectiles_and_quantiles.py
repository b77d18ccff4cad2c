"""
Expectiles and quantiles
========================

Where the mean, two expectiles and three quantiles lie in one skewed distribution.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

distribution = stats.lognorm(s=0.6)
levels = (0.1, 0.5, 0.9)
# Equally likely values stand for the whole distribution, without sampling error.
values = distribution.ppf((np.arange(100_000) + 0.5) / 100_000)
panels = {
    "Expectiles": ("τ = {}", [stats.expectile(values, tau) for tau in levels]),
    "Quantiles": ("{}", distribution.ppf(levels)),
}

x = np.linspace(0.01, 4, 400)
figure, axes = plt.subplots(2, 1, figsize=(7.5, 4.6), sharex=True, layout="constrained")
for ax, centre, (title, (label, positions)) in zip(
    axes, ("mean", "median"), panels.items(), strict=True
):
    ax.fill_between(x, distribution.pdf(x), color="0.88")
    for level, position in zip(levels, positions, strict=True):
        name = centre if level == 0.5 else label.format(level)
        below = distribution.cdf(position)
        ax.vlines(position, 0, 0.85, color="C0" if title == "Expectiles" else "C1")
        ax.text(position, 0.88, f"{name}\n{below:.0%} below", ha="center", fontsize=8.5)
        print(f"{title} at {level}: {position:.2f}, with {below:.0%} below")
    ax.set(ylabel="Density", xlim=(0, 4), ylim=(0, 1.15))
    ax.set_title(title, loc="left")
axes[-1].set_xlabel("Response (lognormal)")

Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/expectiles_and_quantiles.png", dpi=130)
