"""The paper's simulations: Algorithm 1 under both ramp scenarios, on both RTS-96 nets.

python studies/paper_rts96.py [--capacity-rule flow] [--max-rounds N] [--out FOLDER]
"""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt

import coupling

PANELS = ("end_price", "reliability_price", "tie_flow_mw", "capacity_price")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--capacity-rule", choices=("adjustment", "flow"), default="adjustment")
    parser.add_argument("--max-rounds", type=int, default=3000)
    parser.add_argument("--out", type=Path, default=Path("output"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", coupling.NotConvergedWarning)  # it is in the table

    mechanism = coupling.Paper(capacity_rule=options.capacity_rule)
    for name in ("rts96", "rts96-uneven"):
        net = coupling.load_network(name)
        benchmarks = coupling.sweep(
            net, mechanism="central", reserve="as_printed", window_min=[60, 45]
        )
        for window in (60, 45):  # one at a time, as a sweep doesn't keep the rounds
            ds = coupling.couple(
                net,
                reserve="as_printed",
                window_min=window,
                mechanism=mechanism,
                max_rounds=options.max_rounds,
            )
            central = benchmarks.sel(window_min=window)
            stem = f"paper_{name}_{window}min_{options.capacity_rule}"
            coupling.save_result(ds, options.out / f"{stem}.nc")

            figure, axes = plt.subplots(2, 2, figsize=(13, 7), layout="constrained")
            for ax, show in zip(axes.flat, PANELS, strict=True):
                coupling.plot_rounds(ds, ax, show=show, central=central)
            figure.suptitle(f"Algorithm 1 on {name}, {window} minutes to ramp")
            figure.savefig(options.out / f"{stem}.png", dpi=100)
            plt.close(figure)
            print(
                f"{name}, {window} min: {'settled in' if ds.converged else 'not settled after'} "
                f"{int(ds.rounds)} rounds, mismatch {float(ds.mismatch_mw):.2f} MW, cost "
                f"{float(ds.cost / central.cost - 1):+.3%}, capacity price "
                f"{float(ds.capacity_price.max()):.2f} (central "
                f"{float(central.capacity_price.max()):.2f}), "
                f"reliability prices {ds.reliability_price.values.round(2)} "
                f"(first round {ds.round_reliability_price.values[0].round(2)})"
            )
        coupling.save_result(benchmarks, options.out / f"paper_{name}_central.nc")


if __name__ == "__main__":
    main()
