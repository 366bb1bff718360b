"""The study's paired differences: each design less its question's reference, day by day."""

import xarray as xr
from gmlc_plan import REFERENCES
from gmlc_statistics import Estimate, estimate

TITLES = {"energy": "Ways to trade energy", "reserve": "Ways to hold reserve"}


def differences(ds: xr.Dataset, question: str) -> dict[str, xr.Dataset]:
    """By design: its figures less the reference's, on the same day and in the same case."""
    figures = ds.drop_vars("tuning_cost", errors="ignore")
    reference = figures.sel(design=REFERENCES[question], drop=True)
    designs = ds["design"][ds["question"] == question].values.tolist()
    return {
        design: figures.sel(design=design) - reference
        for design in designs
        if design != REFERENCES[question]
    }


def cost_at(price: float, figures: xr.Dataset, study: xr.Dataset) -> xr.DataArray:
    """The realised cost of the same schedules, with lost load and surplus at another price."""
    unmet_mwh = figures["lost_load_mwh"] + figures["surplus_mwh"]
    return figures["realised_cost"] + (price - study.attrs["value_of_lost_load"]) * unmet_mwh


def judged(difference: xr.DataArray) -> Estimate:
    """Over the judged days, from values by case and day. The other seed gives the noise."""
    by_case = difference.transpose("day", "case").to_pandas()
    return estimate(by_case["judged"], by_case.get("other seed"))
