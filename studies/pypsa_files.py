"""The benchmark's part on PyPSA's files: our costs and times beside its own."""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from measuring import Row, guarded, new_process, peak_gb, timed

import coupling

_RANDOM_NETWORKS, _PATIENCE_S = 40, 120.0
#: A file of `--networks`, the first of its snapshots to clear, and how many.
_PUBLISHED = {
    "SciGRID, its day": ("scigrid-de.nc", 0, 24),
    "SciGRID, its first hour": ("scigrid-de.nc", 0, 1),
    "PyPSA-Eur, 1 January": ("base_s_4_elec.nc", 0, 24),
    "PyPSA-Eur, 1 July": ("base_s_4_elec.nc", 4344, 24),
    "PyPSA-Eur, its first week": ("base_s_4_elec.nc", 0, 168),
}


def _ask_pypsa(options: argparse.Namespace, *words: object) -> list[dict[str, Any]]:
    command = [options.pypsa, str(Path(__file__).with_name("pypsa_networks.py")), *map(str, words)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    return [json.loads(line) for line in lines if line.startswith("{")]


def _cost_error(path: Path | str, theirs: float | None, rows: slice = slice(None)) -> float:
    """Of both our markets. It is 0 if both tools find no solution, and inf if only one does."""
    net, profiles = coupling.load_network(path), coupling.load_profiles(path).iloc[rows]
    settings: dict[str, Any] = {"cv": 0, "areas": 1, "commitment": coupling.Commitment(gap=0)}
    try:
        ds = coupling.clear_centrally(net, profiles=profiles, **settings)
    except coupling.InfeasibleError:
        return 0.0 if theirs is None else np.inf
    ours = np.array([ds.day_ahead_total_cost, ds.total_cost])
    return np.inf if theirs is None else float(np.abs(ours / theirs - 1).max())


def _scigrid_day(path: Path, patience: float) -> dict[str, float]:
    """Like PyPSA, it holds no reserve, and its times leave out the reading of the file."""
    net = coupling.load_network(path)
    settings: dict[str, Any] = {"profiles": coupling.load_profiles(path), "areas": 4, "cv": 0}
    central, _ = timed(lambda: coupling.clear_centrally(net, **settings), 1, patience)
    seconds, ds = timed(lambda: coupling.couple(net, **settings), 1, patience)
    rounds = int(ds.rounds) if ds.converged else np.inf
    return {"central": central, "seconds": seconds, "rounds": rounds, "peak": peak_gb()}


def _times(label: str, path: Path, peer_seconds: float, patience: float) -> Iterator[Row]:
    with new_process() as pool:
        ours = pool.submit(_scigrid_day, path, patience).result()
    yield f"{label}: clear_centrally / PyPSA", ours["central"] / peer_seconds, 1
    yield f"{label}: couple / PyPSA", ours["seconds"] / peer_seconds, 10
    yield f"{label}: seconds", ours["seconds"], np.nan
    yield f"{label}: rounds", ours["rounds"], 25
    yield f"{label}: peak GB", ours["peak"], 4


def _published(options: argparse.Namespace) -> Iterator[Row]:
    for label, (name, first, count) in _PUBLISHED.items():
        path = options.networks / name
        (theirs,) = _ask_pypsa(options, "solve", path, first, count)
        error = _cost_error(path, theirs["cost"], slice(first, first + count))
        yield f"{label}: cost with no reserve, against PyPSA's", error, 1e-6
        if label == "SciGRID, its day":
            patience = _PATIENCE_S * options.patience
            yield from guarded(label, _times(label, path, theirs["seconds"], patience))


def pypsa_files(options: argparse.Namespace) -> Iterator[Row]:
    if options.pypsa is None:
        return
    if options.networks is not None:
        yield from _published(options)
    with tempfile.TemporaryDirectory() as folder:
        answers = _ask_pypsa(options, "random", folder, _RANDOM_NETWORKS)
        decided = [answer for answer in answers if answer["condition"] in ("optimal", "infeasible")]
        errors = [_cost_error(answer["file"], answer["cost"]) for answer in decided]
    yield (
        f"random networks: those of {_RANDOM_NETWORKS} that PyPSA solves one way",
        len(decided),
        np.nan,
    )
    yield "random networks: largest error of the cost", max(errors), 1e-6
