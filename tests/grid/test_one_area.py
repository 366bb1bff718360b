"""A net with one area has nothing to couple."""

import socket

import pytest
from pytest import approx
from small_nets import hours, pair

import coupling
from coupling.cli import main


def one_area():
    net = pair(10, 50)
    net.bus["area"] = "A"
    return net


@pytest.mark.parametrize(
    "run",
    [
        coupling.couple,
        coupling.compare,
        coupling.split,
        lambda net: coupling.couple({"A": net}),
        lambda net: coupling.run_series(net, hours(100, 90)),
        lambda net: coupling.sweep(net, mechanism=["central", "admm"]),
    ],
)
def test_it_is_refused_with_both_remedies(run):
    with pytest.raises(coupling.InputError, match=r"just one.*areas=.*clear_centrally"):
        run(one_area())


def test_the_command_names_its_flags(capsys):
    assert main(["run", "case9"]) == 2
    error = " ".join(capsys.readouterr().err.split())
    assert "--areas" in error and "--mechanism central" in error
    assert main(["run", "case9", "--mechanism", "central"]) == 0


def test_it_can_be_cleared_as_one_market():
    net = one_area()
    results = (
        coupling.clear_centrally(net, cv=0),
        coupling.run_series(net, hours(100), cv=0, mechanism="central"),
        coupling.couple(net, cv=0, areas=1),
    )
    assert [ds.cost.item() for ds in results] == approx([1000] * 3)


def test_a_coordinator_needs_two_areas(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        url = f"https://127.0.0.1:{free.getsockname()[1]}"
    coupling.invite(["A"], tmp_path, url=url)
    with pytest.raises(coupling.InputError, match="Just one area has an invitation"):
        coupling.coordinate(tmp_path, wait_s=1)
