"""What the campaign draws, and how it judges."""

import shlex

import numpy as np
import pytest

from agile_control.cli import campaign as command
from agile_control.config import load_config
from agile_control.resources import share_path
from agile_control.sim.faults import CATALOGUE, parse_fault
from agile_control.study.campaign import Sortie, Verdict, draw, judge
from agile_control.study.campaign.kinds import KINDS

VEHICLES = share_path("config") / "vehicles"
CONFIG = load_config(overrides={"controller": "dfbc"})
CIRCLE = "ellipse:plane=horizontal,v=3,a=4,n=1"
UNGUARDED = {"safety.guards": False}


def test_every_fault_that_one_process_can_act_out_is_drawn_by_some_kind():
    random = np.random.default_rng(0)
    choices = [choice for kind in KINDS.values() for choice in kind.choices]
    drawn = {parse_fault(choice.text(7.4, random)).name for choice in choices}
    elsewhere = {name for name, kind in CATALOGUE.items() if kind.target in ("process", "recorder")}
    radio = {"radio-takeover", "radio-kill", "radio-off"}
    assert set(CATALOGUE) - drawn - elsewhere == {"moment", *radio}
    assert list(KINDS) == list(command.KINDS)


def test_a_lab_sortie_has_its_own_build_and_its_command_says_so():
    sortie = draw(CONFIG.updated({"simulation.world": "lab"}), 7, kinds=["set-up"])
    words = shlex.split(sortie.command())
    assert {"simulation.world=lab", "simulation.lab.build=7", *sortie.faults} <= set(words)
    assert parse_fault(sortie.faults[0]).from_boot


@pytest.mark.parametrize(
    ("kind", "outcome", "facts", "failures"),
    [
        ("healthy", "failsafe", {}, ["false alarm"]),
        ("serious", "failsafe", {}, []),
        ("serious", "failsafe", {"touchdown_speed": 2.0}, ["hard landing"]),
        ("set-up", "refused", {}, []),
        ("glitches", "refused", {}, ["not flown"]),
        ("fatal", "crashed", {"cut_in_the_air": True}, []),
        ("fatal", "crashed", {"fence_breach": 4.0}, ["flyaway", "fence breach"]),
    ],
)
def test_a_flight_is_judged_by_what_its_faults_leave_possible(kind, outcome, facts, failures):
    assert Verdict(Sortie(0, CIRCLE, (), {}, kind), outcome, "", **facts).failures == failures


def test_the_campaign_notices_rotors_that_run_on_after_a_crash():
    verdict = judge(
        CONFIG, Sortie(0, CIRCLE, ("force@0.2+100:60", "motor-dead@0.2"), UNGUARDED, "fatal")
    )
    assert verdict.outcome == "crashed" and "rotors left running" in verdict.failures


def test_a_vehicle_that_the_safety_pilot_flies_on_has_not_been_cut():
    def is_cut(fault):
        sortie = Sortie(0, CIRCLE, (fault,), {"link.protocol": "betaflight-rates"})
        return judge(CONFIG, sortie).cut_in_the_air

    assert (is_cut("radio-takeover@0.5"), is_cut("radio-kill@0.5")) == (False, True)


def test_the_safety_pilot_arms_a_vehicle_that_stands_on_a_table():
    sortie = Sortie(0, CIRCLE, ("table@boot",), {"link.protocol": "betaflight-rates"})
    assert judge(CONFIG, sortie).outcome == "completed"


def test_a_vehicle_that_falls_through_the_fence_unpowered_has_not_breached_it():
    fence = {"safety.fence_min": [-5, -5, 0], "safety.fence_max": [5, 5, 8]}
    verdict = judge(CONFIG, Sortie(0, CIRCLE, ("link-loss@0.2", "force@0.5+1:15"), fence, "fatal"))
    assert (verdict.outcome, verdict.failures) == ("crashed", [])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("vehicle", "seed", "fault", "words"),
    [
        pytest.param("paper", 40999, "accel-stuck", "accelerometer", id="a brake at 15 m/s"),
        pytest.param("heavy", 50098, "rotor-dropout", "", id="a guessed speed teaches no torque"),
        pytest.param("heavy", 50091, "rotor-stuck", "", id="nor does a stuck one"),
        pytest.param("heavy", 50277, "gyro-scale", "gyro", id="a wrong scale is no lateness"),
    ],
)
def test_a_hard_sortie_in_the_lab_ends_well(vehicle, seed, fault, words):
    lab = load_config(files=[VEHICLES / f"{vehicle}.yaml"], overrides={"simulation.world": "lab"})
    sortie = draw(lab, seed, kinds=list(KINDS))
    assert sortie.faults[0].startswith(fault)
    verdict = judge(lab, sortie)
    assert (verdict.failures, words in verdict.reason) == ([], True)
