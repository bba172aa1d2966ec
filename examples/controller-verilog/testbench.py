"""Joins controller.v to a served device, under cocotb. The simulator's time is the qubits' time.

run.py starts it, and gives its options in the environment.
"""

import json
import os
import socket
import struct

import cocotb
from cocotb.clock import Clock
from cocotb.simtime import get_sim_time
from cocotb.triggers import ReadOnly, RisingEdge, Timer

SHOT, ARRIVED, REFUSED = 0xD0000000, 0xC3000000, 0xCE000000
OPTIONS = json.loads(os.environ["CONTROLLER_OPTIONS"])


class Bridge:
    """Plays what the controller asks for at once, and holds each reply back until its time."""

    def __init__(self, dut, link):
        self.dut, self.link, self.replies = dut, link, link.makefile("rb")
        self.shot_began_ps = 0

    def ask(self, address, data):
        """Returns the reply to one message."""
        self.link.sendall(struct.pack(">II", address, data))
        reply = []
        while not reply or reply[-1][0] != address:
            reply.append(struct.unpack(">II", self.replies.read(8)))
            assert reply[-1][0] >> 8 != REFUSED >> 8, f"broke rule K{reply[-1][0] - REFUSED}"
        return reply

    def begin_shot(self, number):
        self.ask(SHOT, number)
        self.shot_began_ps = round(get_sim_time("ps"))

    async def carry(self):
        dut = self.dut
        while True:
            await RisingEdge(dut.m_axis_tvalid)
            await ReadOnly()
            now_ps = round(get_sim_time("ps")) - self.shot_began_ps
            reply = self.ask(int(dut.m_axis_tdata.value) >> 32, now_ps // 1000)
            times = [data for address, data in reply if address >> 24 == ARRIVED >> 24]
            # The further picosecond keeps it from racing with an edge of the clock.
            await Timer(1000 * max([*times, reply[-1][1]]) - now_ps + 1, "ps")
            for address, data in reply:
                dut.s_axis_tdata.value, dut.s_axis_tvalid.value = address << 32 | data, 1
                await RisingEdge(dut.aclk)
            dut.s_axis_tvalid.value = 0


@cocotb.test()
@cocotb.parametrize(period_ns=OPTIONS["periods_ns"])
async def count_logical_errors(dut, period_ns):
    errors, dut.start.value, dut.s_axis_tvalid.value = 0, 0, 0
    Clock(dut.aclk, period_ns, "ns", impl="gpi").start(start_high=False)
    with socket.create_connection(("127.0.0.1", OPTIONS["port"])) as link:
        bridge = Bridge(dut, link)
        cocotb.start_soon(bridge.carry())
        for shot in range(OPTIONS["shots"]):
            bridge.begin_shot(shot)
            dut.start.value = 1
            await RisingEdge(dut.aclk)
            dut.start.value = 0
            await RisingEdge(dut.done)
            errors += dut.logical.value != 1
    print(f"Logical errors: {errors}", flush=True)
