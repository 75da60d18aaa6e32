"""What the campaign draws, and how it judges."""

import json
import shlex
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest

from agile_control.cli import campaign as command
from agile_control.cli.main import main
from agile_control.config import load_config
from agile_control.config.link import PROTOCOLS
from agile_control.sim.faults import CATALOGUE, parse_fault
from agile_control.study import workers
from agile_control.study.campaign import Sortie, Verdict, draw, judge
from agile_control.study.campaign.excuses import is_beyond_saving
from agile_control.study.campaign.kinds import KINDS
from agile_control.study.campaign.vehicles import BOARDS, random_board, random_vehicle
from agile_control.study.campaign.verdicts import Damage

pytestmark = pytest.mark.slow

CONFIG = load_config(overrides={"controller": "dfbc"})
CIRCLE = "ellipse:plane=horizontal,v=3,a=4,n=1"
UNGUARDED = {"safety.guards": False}


def test_every_fault_that_one_process_can_act_out_is_drawn_by_some_kind():
    random = np.random.default_rng(0)
    choices = [choice for kind in KINDS.values() for choice in kind.choices]
    drawn = {parse_fault(choice.text(7.4, 3.0, random)).name for choice in choices}
    elsewhere = {name for name, kind in CATALOGUE.items() if kind.target in ("process", "recorder")}
    radio = {"radio-takeover", "radio-kill", "radio-off"}
    assert set(CATALOGUE) - drawn - elsewhere == {"moment", *radio}
    assert list(KINDS) == list(command.KINDS)


def test_a_seed_draws_one_sortie_and_seeds_span_the_vehicles_and_boards():
    first, again = (draw(CONFIG, 3) for _ in range(2))
    assert (first.faults, first.settings) == (again.faults, again.settings)
    assert first.trajectory.to_bytes() == again.trajectory.to_bytes()
    random = np.random.default_rng(0)
    configs = [CONFIG.updated(random_vehicle(random) | random_board(random)) for _ in range(100)]
    masses = [config.vehicle.mass for config in configs]
    assert 0.03 < min(masses) < 0.04 and 2.5 < max(masses) < 3
    assert len({config.link.model_dump_json() for config in configs}) == len(BOARDS)
    assert {config.link.protocol for config in configs} == set(PROTOCOLS)
    assert "vehicle.mass" not in draw(CONFIG, 3, own_vehicle=True).settings


def ended(outcome, kind="serious", **facts):
    return Verdict(Sortie(0, CIRCLE, (), {}, kind), outcome, "", **facts)


@pytest.mark.parametrize(
    ("verdict", "failures"),
    [
        (ended("failsafe", "healthy"), ["false alarm"]),
        (ended("failsafe", twin=ended("completed")), []),
        (ended("failsafe", touchdown_speed=2.0, twin=ended("crashed")), ["hard landing"]),
        (ended("failsafe", tilt=170, twin=ended("completed")), ["harmed"]),
        (ended("failsafe", tilt=170, planned_tilt=160, twin=ended("completed")), []),
        (ended("refused", "set-up"), []),
        (ended("refused", "glitches"), ["not flown"]),
        (ended("crashed", "fatal", twin=ended("crashed")), ["crash"]),
        (ended("crashed", beyond_saving=True, twin=ended("crashed")), []),
        (ended("crashed", beyond_saving=True, twin=ended("completed")), ["harmed", "crash"]),
        (ended("failsafe", fence_breach=1.0, brake_spoiled=True), []),
        (ended("crashed", fence_breach=4.0, beyond_saving=True), ["flyaway"]),
    ],
)
def test_a_flight_is_judged_by_its_truth_its_twin_and_the_rules(verdict, failures):
    assert verdict.failures == failures


@pytest.mark.parametrize(
    ("mild", "fatal"),
    [
        ("propeller-damaged@0:0.4", "propeller-damaged@0:0.2"),
        ("motor-weak@0:0.6", "motor-weak@0:0.45"),
        ("force@0:-25", "force@0:-40"),
        ("knock@0:10", "knock@0:-25"),
        ("link-loss@0+0.1", "link-loss@0+0.3"),
        ("gyro-stuck@0+0.1", "gyro-stuck@0+0.3"),
        ("command-delay@0:0.06", "command-delay@0:0.1"),
    ],
)
def test_a_faults_size_decides_whether_it_is_beyond_saving(mild, fatal):
    found = [is_beyond_saving(parse_fault(text), CONFIG, 1.0) for text in (mild, fatal)]
    assert found == [False, True]


def test_a_lost_rotor_must_be_survived_from_high_up_unless_the_board_mixes():
    lost, rates = parse_fault("motor-dead@0"), CONFIG.updated({"link.protocol": "mavlink"})
    cases = (CONFIG, 4.0), (CONFIG, 1.0), (rates, 4.0)
    assert [is_beyond_saving(lost, *case) for case in cases] == [False, True, True]


def test_the_twin_of_a_flight_that_is_saved_flies_on_to_its_damage():
    sortie = draw(CONFIG, 0, ["dfbc"], own_vehicle=True)
    verdict = judge(CONFIG, replace(sortie, faults=("net@1",)), paired=True, all_twins=True)
    assert verdict.outcome == "failsafe"
    assert verdict.twin.damage > verdict.damage == Damage.INTACT


def test_an_interrupted_campaign_reports_what_it_flew_and_how_to_fly_it_again(
    monkeypatch, tmp_path, capsys
):
    def one_then_interrupted(task, seeds, *_):
        yield seeds[0], task(seeds[0])
        raise KeyboardInterrupt

    monkeypatch.setattr(workers, "run", one_then_interrupted)
    words = ["--seed=9", "--kind=healthy", "--controller=dfbc", "--set=simulation.wind=[1, 0, 0]"]
    with suppress(KeyboardInterrupt):
        main(["campaign", *words, f"--out={tmp_path}"])
    assert "healthy" in capsys.readouterr().out
    counts = json.loads((tmp_path / "campaign.json").read_text())["counts"]
    assert (counts["all"]["flights"], counts["all"]["failed"]) == (1, 0)
    row = json.loads((tmp_path / "flights.jsonl").read_text())

    monkeypatch.setattr(workers, "run", lambda task, seeds, *_: [(seeds[0], task(seeds[0]))])
    assert main([*shlex.split(row["command"])[1:], f"--out={tmp_path / 'again'}"]) == 0
    assert json.loads((tmp_path / "again" / "flights.jsonl").read_text()) == row
    assert list((tmp_path / "again" / "bags" / "9" / "protected").rglob("*.mcap"))


def test_the_campaign_notices_rotors_that_run_on_after_a_crash():
    keys = UNGUARDED | {"link.protocol": "betaflight-rates"}  # which cannot fly on three rotors
    sortie = Sortie(0, CIRCLE, ("force@0.2+100:60", "motor-dead@0.2"), keys, "fatal")
    verdict = judge(CONFIG, sortie, paired=True)
    assert verdict.twin.outcome == "crashed"
    assert verdict.outcome == "crashed" and "rotors left running" in verdict.failures


def test_a_board_that_its_pilot_leaves_idling_does_not_fail_a_refusal():
    sortie = Sortie(
        0, CIRCLE, ("mocap-y-up@boot",), {"link.protocol": "betaflight-rates"}, "set-up"
    )
    verdict = judge(CONFIG, sortie, paired=True)
    assert (verdict.outcome, verdict.failures, verdict.twin) == ("refused", [], None)


def test_a_vehicle_on_its_back_with_neither_poses_nor_gyro_stops_its_rotors():
    lab = CONFIG.updated({"simulation.world": "lab"})
    sortie = draw(lab, 460)
    assert sortie.faults == ("gyro-stuck@boot",)
    assert judge(lab, sortie).failures == []


def test_a_vehicle_that_the_safety_pilot_flies_on_has_not_been_cut():
    def is_cut(fault):
        sortie = Sortie(0, CIRCLE, (fault,), {"link.protocol": "betaflight-rates"})
        return judge(CONFIG, sortie).cut_in_the_air

    assert (is_cut("radio-takeover@0.5"), is_cut("radio-kill@0.5")) == (False, True)


def test_the_safety_pilot_arms_a_vehicle_that_stands_on_a_table():
    sortie = Sortie(0, CIRCLE, ("table@boot",), {"link.protocol": "betaflight-rates"})
    assert judge(CONFIG, sortie).outcome == "completed"


def test_a_vehicle_that_falls_through_the_fence_unpowered_has_not_breached_it():
    settings = {"safety.fence_min": [-5, -5, 0], "safety.fence_max": [5, 5, 8]}
    settings["link.protocol"] = "betaflight-rates"
    verdict = judge(
        CONFIG, Sortie(0, CIRCLE, ("radio-kill@0.2", "force@0.5+1:15"), settings, "fatal")
    )
    assert (verdict.outcome, verdict.fence_breach) == ("crashed", 0)


def test_a_take_off_that_is_righting_itself_briskly_is_not_cut():
    config = load_config(overrides={"simulation.world": "lab"})
    assert judge(config, draw(config, 900012)).failures == []
