"""The error of an infeasible market names the value of lost load just where that would help."""

import pandapower as pp
import pytest
from small_nets import gen, pair

import coupling
from coupling.cli import main


def short_pair(own_mw, least=0):
    net = pair(lines=(10,))
    gen(net, 0, 10), gen(net, 1, 50, most=own_mw, least=least)
    return net


@pytest.mark.parametrize("own_mw", [40, 93])  # it lacks energy, or only reserve
@pytest.mark.parametrize("given", [None, {"A": 1000}])
def test_a_shortage_names_the_remedy(own_mw, given):
    with pytest.raises(coupling.InfeasibleError, match="value_of_lost_load"):
        coupling.couple(net := short_pair(own_mw), value_of_lost_load=given)
    assert coupling.clear_centrally(net, value_of_lost_load=1000).unserved_mw.sum() > 1


def test_a_surplus_does_not():
    with pytest.raises(coupling.InfeasibleError) as error:
        coupling.couple(short_pair(300, least=200))
    assert "value_of_lost_load" not in str(error.value)


def test_the_command_names_its_flag(tmp_path, capsys):
    pp.to_json(short_pair(40), path := str(tmp_path / "net.json"))
    assert main(["run", path]) != 0
    assert "--value-of-lost-load" in capsys.readouterr().err
