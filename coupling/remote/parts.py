"""What the coordinator's result and each operator's have in common."""

from __future__ import annotations

import json
from typing import Any

import xarray as xr

from coupling.errors import NotConvergedWarning, ResultWarning, warn
from coupling.protocol.polling import Rules


def market_attributes(rules: Rules, market_id: str) -> dict[str, Any]:
    """By these, `merge` knows that results belong together."""
    return {"market_id": market_id, "market_areas": json.dumps(rules.areas, ensure_ascii=False)}


def warn_of(ds: xr.Dataset) -> None:
    """Of what a result holds. If it has not converged, the first line says so."""
    for number, line in enumerate(ds["warnings"].item().splitlines()):
        warn(line, NotConvergedWarning if number == 0 and not ds["converged"] else ResultWarning)
