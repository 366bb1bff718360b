"""PyPSA's standard types of lines and transformers, which its files don't hold.

Most are pandapower's. The figures of the others are from the tables of PyPSA 1.4, by the PyPSA
contributors. A file's own types come before both.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from coupling.files.pypsa.file import Component
from coupling.files.pypsa.tables import Tables
from coupling.labelled import Array

#: PyPSA's name of each figure, with pandapower's.
_LINE_FIGURES = {"r_per_length": "r_ohm_per_km", "x_per_length": "x_ohm_per_km"}
_LINES = {
    "Al/St 240/40 2-bundle 220.0": (0.06, 0.301),
    "Al/St 240/40 3-bundle 300.0": (0.04, 0.265),
    "Al/St 240/40 4-bundle 380.0": (0.03, 0.246),
    "Al/St 490/64 4-bundle 380.0": (0.015, 0.16),
    "Al/St 560/50 4-bundle 750.0": (0.013, 0.276),
    "HTLS 4-bundle 380.0": (0.02, 0.26),
    "HVDC XLPE 1000": (0.0022, 1e-6),
    "HVDC Oil filled 1400": (0.00264, 1e-6),
}
_TRANSFORMER_FIGURES = {
    "s_nom": "sn_mva",
    "vsc": "vk_percent",
    "vscr": "vkr_percent",
    "phase_shift": "shift_degree",
    "tap_neutral": "tap_neutral",
    "tap_step": "tap_step_percent",
}
_TRANSFORMERS = {
    "25 MVA 110/10 kV": (25, 10.04, 0.276, 150, 0, 1.5),
    "25 MVA 110/20 kV": (25, 11.2, 0.282, 150, 0, 1.5),
    "40 MVA 110/10 kV": (40, 10.04, 0.295, 150, 0, 1.5),
    "40 MVA 110/20 kV": (40, 11.2, 0.302, 150, 0, 1.5),
    "63 MVA 110/10 kV": (63, 10.04, 0.31, 150, 0, 1.5),
    "63 MVA 110/20 kV": (63, 11.2, 0.322, 150, 0, 1.5),
}
_KINDS: dict[str, tuple[str, str, dict[str, str], dict[str, Any]]] = {
    "lines": ("line_types", "line", _LINE_FIGURES, _LINES),
    "transformers": ("transformer_types", "trafo", _TRANSFORMER_FIGURES, _TRANSFORMERS),
}


def type_figures(tables: Tables, branches: Component) -> dict[str, Array]:
    """By PyPSA's name: that figure of each member's type, or NaN if it has no type."""
    list_name, table, figures, of_pypsa = _KINDS[branches.name]
    of_pandapower = {
        name: [parameters.get(figure, np.nan) for figure in figures.values()]
        for name, parameters in tables.net.std_types[table].items()
    }
    own = tables.component(list_name)
    of_file = dict(zip(own.names, np.transpose([*map(own.static, figures)]), strict=True))
    known, types = of_pandapower | of_pypsa | of_file, branches.text("type")
    is_unknown = np.array([bool(name) and name not in known for name in types], bool)
    branches.refuse(is_unknown, "type", "no such type is known", "Give its impedance instead")
    rows = [known.get(name, [np.nan] * len(figures)) for name in types]
    return dict(zip(figures, np.reshape(rows, (len(types), len(figures))).T, strict=True))
