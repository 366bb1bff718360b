import copy
import logging
from functools import cache

import matplotlib
import pytest
from hypothesis import HealthCheck, Phase, settings

import coupling

matplotlib.use("Agg")
logging.getLogger("pandapower").setLevel(logging.ERROR)
settings.register_profile(
    "seeded",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_loaded = cache(coupling.load_network)


@pytest.fixture
def network():
    """A fresh copy of a named net."""
    return lambda name: copy.deepcopy(_loaded(name))


@pytest.fixture
def uneven(network):
    return network("rts96-uneven")


@cache
def _result(clear, **settings):
    return clear(_loaded("rts96-uneven"), **settings)


@pytest.fixture
def coupled():
    return _result(coupling.couple).copy(deep=True)


@pytest.fixture
def central():
    return _result(coupling.clear_centrally).copy(deep=True)


@pytest.fixture
def coupled_aggregate():
    return _result(coupling.couple, reserve="aggregate").copy(deep=True)


@pytest.fixture
def central_aggregate():
    return _result(coupling.clear_centrally, reserve="aggregate").copy(deep=True)
