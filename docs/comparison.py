"""Draw comparison.png, or the file named on the command line."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import qefcontrol as qef

_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
qef.plot.optimal_rates(qef.examples.cooled_oscillator(), np.linspace(0, 1.25, 51), ax=ax)
ax.set_title("Feedback cooling of a cold oscillator: lower is better")
ax.figure.savefig(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_suffix(".png"), dpi=130)
