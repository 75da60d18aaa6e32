import pytest
from commander_rig import Rig, config_with

from agile_control.commander.guards import Battery


def at_rest(voltage, **keys):
    battery = Battery(config_with(**keys))
    battery.update(voltage, 0.01, is_loaded=False)
    return battery


@pytest.mark.parametrize("cells", range(1, 15))
@pytest.mark.parametrize("cell_voltage", [3.41, 3.55, 3.69, 3.8, 4.0, 4.2, 4.35])
def test_a_cell_is_never_taken_to_be_fuller_than_it_is(cells, cell_voltage):
    battery = at_rest(cells * cell_voltage)
    assert battery.cell_voltage <= cell_voltage + 1e-9
    if cell_voltage < 3.7:
        assert battery.arming_problem()
    elif problem := battery.arming_problem():
        assert "safety.battery_cells" in problem
        assert not at_rest(cells * cell_voltage, safety__battery_cells=cells).arming_problem()


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 6, 7, 8, 12])
@pytest.mark.parametrize("cell_voltage", [3.01, 3.15, 3.3, 3.39])
def test_a_pack_that_was_flown_too_low_does_not_pass_for_a_smaller_one(cells, cell_voltage):
    assert "low battery" in at_rest(cells * cell_voltage).arming_problem()


@pytest.mark.parametrize("voltage", [4.2, 8.4, 11.4, 15.2, 16.4, 16.8])
def test_a_small_pack_or_one_of_four_cells_needs_no_key(voltage):
    assert not at_rest(voltage).arming_problem()


def test_a_pack_with_more_cells_than_the_key_says_is_refused():
    assert "safety.battery_cells" in at_rest(5 * 3.8, safety__battery_cells=4).arming_problem()


def test_a_pack_that_sags_is_not_counted_again():
    battery = at_rest(16.0)
    battery.update(4 * 2.9, 1.0, is_loaded=True)
    assert battery.cell_voltage == pytest.approx(2.9)


@pytest.mark.parametrize(("cells", "world"), [(1, "ideal"), (6, "lab")])
def test_the_simulated_pack_has_the_cells_that_the_key_says(cells, world):
    rig = Rig(config_with(safety__battery_cells=cells, simulation__world=world))
    assert rig.plant.voltage == pytest.approx(4.2 * cells)
    assert not rig.hovering().status.failsafe
