"""Defines the messages into a decoder node, from the processor and from other nodes.

docs/reference/machine.md has a table of them. A slice or a boundary is sent as words of bits, and a
message that closes them. A job is sent as several messages, and a checksum that closes them.
"""

import zlib
from collections.abc import Mapping

import numpy as np

from emulator.decoding.tasks.plan import FINAL, Boundary, DecodingJob, Reading
from protocol.wire.message import DOUBT_WORD, INDEX, REQUEST, kind_of

# The index of each is a task, unless its remark names another.
READ_FROM = 0xC100_0000  # the first slice that a job reads
READ_TO = 0xC200_0000  # the slice after the last
NEEDS = 0xC300_0000  # a boundary that it waits for
COMMITS = 0xC400_0000  # the boundary that a window gives
ANSWERS = 0xC500_0000  # the request that it answers, as the index
CHARGE = 0xC600_0000  # 0, 1 or 2: the rounds, detectors or events that a request is charged for
JOB = 0xC700_0000  # no index: the checksum of the job's messages
FORWARD_SLICE = 0xC800_0000  # a slice to send on, with the receiving node in the data's top bits
FORWARD_BOUNDARY = 0xC900_0000  # likewise, a boundary
BOUNDARY = 0xCA00_0000  # closes the words of a boundary
URGENT = 0xCB00_0000  # a waiting task depends on the windows up to this boundary
AWAITED = 0xCC00_0000  # a task waits for the request that is the index
DISCARD = REQUEST + DOUBT_WORD  # to the processor: the decoder has given the shot up

NAMES = {  # for a trace, where the index follows each
    READ_FROM: "first slice of task",
    READ_TO: "end slice of task",
    NEEDS: "needs boundary of task",
    COMMITS: "commits task",
    ANSWERS: "answers request",
    CHARGE: "charge",
    JOB: "end of job",
    FORWARD_SLICE: "forward slice of task",
    FORWARD_BOUNDARY: "forward boundary of task",
    BOUNDARY: "boundary of task",
    URGENT: "urgent task",
    AWAITED: "awaited request",
}
DESCRIBING = (READ_FROM, READ_TO, NEEDS, COMMITS, ANSWERS)
NODE_SHIFT = FINAL.bit_length()
_FLAG = 1 << 31  # in READ_FROM and READ_TO


def described(job: DecodingJob) -> dict[int, int]:
    """Returns the data of a job's messages, by their addresses."""
    words = {}
    for task, first, end, is_closed, is_to_end in job.readings:
        words[READ_FROM + task] = first | _FLAG * is_closed
        words[READ_TO + task] = end | _FLAG * is_to_end
    words |= {NEEDS + task: slices for task, slices in job.needs}
    if job.commits:
        return words | {COMMITS + job.commits.task: job.commits.slices}
    return words | {ANSWERS + (job.request or 0): 0}


def checksum(words: Mapping[int, int]) -> int:
    return zlib.crc32(np.array(sorted(words.items()), ">u4").tobytes())


def job_of(words: Mapping[int, int]) -> DecodingJob:
    """Undoes `described`."""
    by_kind: dict[int, dict[int, int]] = {kind: {} for kind in DESCRIBING}
    for address, data in sorted(words.items()):
        by_kind[kind_of(address)][address & INDEX] = data
    ends = by_kind[READ_TO]
    readings = (
        Reading(task, first & FINAL, ends[task] & FINAL, first >= _FLAG, ends[task] >= _FLAG)
        for task, first in by_kind[READ_FROM].items()
    )
    return DecodingJob(
        tuple(readings),
        tuple(Boundary(*need) for need in by_kind[NEEDS].items()),
        next((Boundary(*commits) for commits in by_kind[COMMITS].items()), None),
        next(iter(by_kind[ANSWERS]), None),
    )
