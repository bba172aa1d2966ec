"""Defines the messages into a decoder node, from the processor and from other nodes.

A slice or a boundary is sent as words of bits, and a message that closes them. A job is sent as
several messages, and a checksum that closes them. Below, t is a task, and the data 2^26 - 1 names a
task's last boundary. A node answers as the decoder of docs/reference/roles.md does.

    Address          Data
    0xD1000000 + w   Word w of the slice's detection events, or of the boundary, that follows
    0xD6000000 + s   The values of the slice's conditions. s numbers the program's distinct slices.
    0xD2000000 + t   Closes a slice: its number in the task
    0xCA000000 + t   Closes a boundary: the count of slices before it
    0xC1000000 + t   A job's first slice. Bit 31 is set if the job knows the corrections before it.
    0xC2000000 + t   The slice after the job's last. Bit 31 is set if the task ends there.
    0xC3000000 + t   A boundary that the job needs
    0xC4000000 + t   The boundary that the job commits
    0xC5000000 + n   The job answers request n.
    0xC6000000 + k   The rounds (0), detectors (1) and events (2) that a request is charged for
    0xC7000000       Closes a job: the CRC-32 of its messages 0xC1 to 0xC5, sorted by address
    0xC8000000 + t   Send this slice to the node in bits 31 to 26.
    0xC9000000 + t   Send this boundary to the node in bits 31 to 26.
    0xCB000000 + t   For `critical`: a waiting task needs the windows up to this boundary.
    0xCC000000 + n   For `critical`: a task waits for request n.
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
