"""Mutated replies, with their checksums made good again, so that the parsers are reached."""

import math
import random

import numpy as np
import pytest
from link_helpers import RATE_BOARDS, RateRig
from pymavlink.dialects.v20 import common as mav

from agile_control.boards.betaflight import msp

AWKWARD = (b"\0" * 4, b"\xff" * 4, b"\0\0\x80\x7f", b"\0\0\xc0\x7f", b"\xff\xff\x7f\x7f")


def mutated(payload, chance):
    body = bytearray(payload)
    for _ in range(chance.choice([1, 1, 8])):
        place = chance.randrange(len(body) + 1)
        noise = chance.choice([chance.randbytes(1), chance.choice(AWKWARD)])
        place -= place % len(noise)
        body[place : place + chance.choice([len(noise)] * 4 + [0, 30])] = noise
    return bytes(body[:255])


def mutated_msp(data, chance, share):
    return b"".join(
        msp.frame(msp.REPLY, code, mutated(payload, chance) if chance.random() < share else payload)
        for code, payload in msp.Deframer(msp.REPLY).feed(data)
    )


def mutated_mavlink(data, chance, share):
    stream = b""
    while data:
        frame, data = data[: 12 + data[1]], data[12 + data[1] :]
        if chance.random() < share:
            payload = mutated(frame[10:-2], chance)
            content = bytes([len(payload)]) + frame[2:10] + payload
            extra = mav.mavlink_map[int.from_bytes(frame[7:10], "little")].crc_extra
            frame = (
                b"\xfd" + content + mav.x25crc(content + bytes([extra])).crc.to_bytes(2, "little")
            )
        stream += frame
    return stream


@pytest.mark.parametrize("board", RATE_BOARDS)
@pytest.mark.parametrize(("seed", "share"), [(0, 0.02), (1, 0.3)])
def test_mutated_replies_break_neither_end(board, seed, share):
    rig, chance = RateRig(board, **{"link.betaflight.rotor_speeds": True}), random.Random(seed)
    mutate = mutated_msp if board == "betaflight-rates" else mutated_mavlink
    receive = rig.driver.receive
    rig.driver.receive = lambda data, now: receive(
        chance.randbytes(chance.choice([0] * 20 + [30])) + mutate(data, chance, share), now
    )
    for _ in range(50):
        rig.run(0.004)
        commands = rig.run(0.036, chance.choice([0.0, 7.0, 1e30]), (1.0, -1e9, 0.0))
        assert np.isfinite(commands).all() and commands.min() >= 0
    stamps = [sample.stamp for sample in rig.samples]
    assert stamps and all(map(math.isfinite, stamps)) and stamps == sorted(set(stamps))
    assert share > 0.1 or stamps[-1] == pytest.approx(rig.sensors.stamp, abs=0.3)
