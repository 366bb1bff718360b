"""A market whose coordinator and operators are threads, with real HTTPS on the loopback address."""

import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import coupling

PATIENCE_S = 60


def free_url():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"https://127.0.0.1:{probe.getsockname()[1]}"


class Apart:
    """Each of `coordinate` and `join` starts a party, and gives the future of its result.

    Operators disclose all, so that the mechanism is that of `couple`, unless `own` is changed.
    """

    def __init__(self, folder, nets, url=None, **inviting):
        self.folder, self.nets, self.url = folder / "market", nets, url or free_url()
        self.invitations = coupling.invite(nets, self.folder, url=self.url, **inviting)
        self.own = {"wait_s": PATIENCE_S, "disclose": "link-rows,outages,commitment"}
        self.pool = ThreadPoolExecutor(2 * len(nets) + 4)

    def coordinate(self, **keywords):
        keywords = {"deadline_s": PATIENCE_S} | keywords
        return self.pool.submit(coupling.coordinate, self.folder, **keywords)

    def join(self, area, net=None, invitation=None, **keywords):
        invitation = invitation or self.invitations[str(area)]
        keywords = self.own | keywords
        return self.pool.submit(coupling.join, invitation, net or self.nets[area], **keywords)

    def start(self, own=None, of_all=None, **common):
        """`own` has each area's keywords, and `of_all` those that every area has."""
        coordinator = self.coordinate(**common)
        keywords = {area: (of_all or {}) | (own or {}).get(area, {}) for area in self.nets}
        return coordinator, {area: self.join(area, **keywords[area]) for area in self.nets}

    def run(self, own=None, of_all=None, **common):
        """The coordinator's result, and the areas' by area."""
        coordinator, operators = self.start(own, of_all, **common)
        areas = {area: operator.result() for area, operator in operators.items()}
        return coordinator.result(), areas


def assert_same(found, expected, names, tolerance=1e-6):
    for name in names:
        assert found[name].dims == expected[name].dims, name
        values, wanted = found[name].values, expected[name].values
        if wanted.dtype.kind == "f":
            np.testing.assert_allclose(values, wanted, 1e-7, tolerance, err_msg=name)
        else:
            np.testing.assert_array_equal(values, wanted, err_msg=name)
