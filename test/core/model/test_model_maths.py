import numpy as np
import pytest
from casadi import SX, evalf
from scipy import signal
from scipy.spatial.transform import Rotation

from agile_control.config.vehicle import VehicleConfig
from agile_control.core.model import dynamics, quaternion
from agile_control.core.model.filters import butterworth
from agile_control.core.model.vehicle import Vehicle, pack

ROTATIONS = Rotation.from_quat(np.random.default_rng(1).normal(size=(40, 4)))


def value(expression):
    return evalf(expression).full().squeeze()


def wxyz(rotation):
    return SX(np.roll(rotation.as_quat(), 1))


def test_rotations_match_scipy():
    vector = np.array([0.3, -1.0, 2.0])
    for a, b in zip(ROTATIONS[:20], ROTATIONS[20:], strict=True):
        product = quaternion.multiply(wxyz(a), wxyz(b))
        assert value(quaternion.to_matrix(product)) == pytest.approx((a * b).as_matrix())
        assert value(quaternion.rotate(wxyz(a), SX(vector))) == pytest.approx(a.apply(vector))
        assert value(quaternion.to_rotation_vector(wxyz(a))) == pytest.approx(a.as_rotvec())
        recovered = value(quaternion.from_matrix(SX(a.as_matrix())))
        assert abs(recovered @ value(wxyz(a))) == pytest.approx(1)


def test_tilt_and_twist_make_up_any_rotation_even_upside_down():
    for rotation in [*ROTATIONS, Rotation.from_rotvec([np.pi, 0, 0])]:
        tilt, twist = quaternion.tilt_and_twist(wxyz(rotation))
        assert value(tilt)[3] == 0
        assert value(twist)[1:3] == pytest.approx([0, 0], abs=1e-6)
        whole = value(quaternion.multiply(tilt, twist))
        assert abs(whole @ value(wxyz(rotation))) == pytest.approx(1)


@pytest.mark.parametrize(
    ("rotor", "signs"), [(0, [1, -1, 1]), (1, [-1, -1, -1]), (2, [-1, 1, 1]), (3, [1, 1, -1])]
)
def test_each_rotor_turns_the_body_the_documented_way(rotor, signs):
    torque = dynamics.thrust_torque(SX(np.eye(4)[rotor]), Vehicle(SX(pack(VehicleConfig()))))
    assert np.sign(value(torque)).tolist() == signs


def test_allocation_inverts_the_rotor_model_with_an_offset_centre_of_gravity():
    vehicle = Vehicle(SX(pack(VehicleConfig(centre_of_gravity=(0.02, -0.01, 0.01)))))
    thrusts = dynamics.thrusts_for(9.0, SX([0.1, -0.2, 0.03]), vehicle)
    assert value(thrusts).sum() == pytest.approx(9.0)
    assert value(dynamics.thrust_torque(thrusts, vehicle)) == pytest.approx([0.1, -0.2, 0.03])


def test_the_filter_is_scipys_second_order_butterworth():
    samples, memory, outputs = np.random.default_rng(2).normal(size=60), SX.zeros(2), []
    for sample in samples:
        output, memory = butterworth(memory, SX(sample), 12.0, SX(1 / 300))
        outputs.append(float(value(output)))
    assert outputs == pytest.approx(signal.lfilter(*signal.butter(2, 12, fs=300), samples))


def test_roll_pitch_and_yaw_turn_about_the_fixed_axes():
    found = quaternion.on_numbers(quaternion.from_angles, 3)([0.3, -1.1, 2.0])
    expected = np.roll(Rotation.from_euler("xyz", [0.3, -1.1, 2.0]).as_quat(), 1)
    assert abs(found @ expected) == pytest.approx(1)
