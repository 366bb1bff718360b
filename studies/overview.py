"""The README's picture: the grid, the rounds and the gains on rts96-uneven.

python studies/overview.py [FOLDER]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import coupling

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    out = parser.parse_args().folder
    out.mkdir(parents=True, exist_ok=True)
    net = coupling.load_network("rts96-uneven")
    ds = coupling.couple(net, start="flat")  # from the day-ahead schedule, one round would do
    coupling.save_result(ds, out / "overview.nc")

    mosaic = "GR\nGS"
    figure, axes = plt.subplot_mosaic(
        mosaic, figsize=(13, 5.6), width_ratios=[1.5, 1], layout="constrained"
    )
    coupling.plot_grid(ds, axes["G"])
    coupling.plot_rounds(ds, axes["R"], show="cost")
    coupling.plot_gains(coupling.settle(net, ds), axes["S"])
    figure.savefig(out / "overview.png", dpi=110)
