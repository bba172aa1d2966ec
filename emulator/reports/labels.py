"""Gives the words and units with which pictures name rack keys and other options."""

from emulator.reports.drawing import plain

_UNITS = {
    "ns": "ns",
    "us": "\N{MICRO SIGN}s",
    "khz": "kHz",
    "mhz": "MHz",
    "ghz": "GHz",
    "mbps": "Mbit/s",
    "db": "dB",
    "s": "s",
}
_STAGES = {
    "receiver": "receiver to processor",
    "receiver_link": "receiver's link",
    "store": "store in RAM",
    "link": "SATA link",
    "dac": "DAC",
    "decoder": "decoding job",
    "decoder_link": "decoder's link",
}
_OPTIONS = {
    "error": "physical error rate",
    "distance": "code distance",
    "rounds": "number of rounds",
    "steps": "number of steps",
    "cycles": "number of cycles",
    "patches": "number of patches",
    "state": "prepared state",
    "noise": "source of the noise",
    "window": "window (rounds committed and buffered)",
    "postselect": "postselected detectors",
    "clock_mhz": "Verilog module's clock",
}
_OF_DECODER = {
    "job_ns": "time per job",
    "round_ns": "time per round",
    "event_ns": "time per detection event",
    "detector_ns": "time per detector",
    "workers": "number of workers",
    "nodes": "number of nodes",
    "link_ns": "link latency",
    "hop_ns": "latency between nodes",
    "min_gap_db": "least gap that is kept",
    "below_db": "threshold gap",
}
_OF_LINKS = {
    "delay_ns": "added delay",
    "rate_mbps": "data rate",
    "drop": "probability of losing a message",
    "duplicate": "probability of doubling a message",
    "reorder": "probability of holding a message back",
    "reorder_ns": "delay of a held message",
    "corrupt": "probability of corrupting a message",
    "retry_ns": "time until a retry",
    "retries": "number of retries",
    "overhead": "framing overhead",
}
_OF_QUBITS = {
    "t1_us": "T1",
    "t2_us": "T2",
    "leakage_t1_us": "lifetime of a leak",
    "readout_error": "readout error rate",
    "readout_error_1": "readout error rate for a 1",
    "gate_error": "one-qubit gate error rate",
    "back_action": "readout's back-action",
    "error": "two-qubit gate error rate",
    "leakage": "leakage per two-qubit gate",
}
_OF_LATENCY = {
    "receiver_ns": "receiver's latency",
    "store_ns": "processor's time per step",
    "engine_ns": "engine's latency",
    "forward_ns": "processor's forwarding time",
    "link_ns": "latency of the links to the sequencers",
    "branch_ns": "sequencer's time to branch",
    "dac_ns": "DAC's latency",
}
_OF_BURSTS = {"error": "error rate", "chance": "probability"}
_OF_TIMING = {"gate_ns": "one-qubit gate", "cnot_ns": "two-qubit gate"}


def stage_name(stage: str) -> str:
    return _STAGES.get(stage, stage.replace("_", " "))


def unit_of(key: str) -> str:
    return _UNITS.get(key.rpartition("_")[2], "kHz" if key.startswith("zz_khz") else "")


def quantity(key: str) -> str:
    """Returns a key in words, without its unit."""
    section, *between, last = key.split(".") if "." in key else ("", key)
    stem = last.rpartition("_")[0] if "_" in last and unit_of(last) else last
    words = stem.replace("_", " ")
    of = f" of {between[-1]}" if between else ""
    match section:
        case "":
            return _OPTIONS.get(last, words)
        case "decoder" | "strong_decoder":
            return f"{section.replace('_', ' ')}'s {_OF_DECODER.get(last, words)}"
        case "faults":
            links = f"the {between[-1]} link" if between else "the links"
            return f"{_OF_LINKS.get(last, words)} on {links}"
        case "every_qubit" | "every_edge" | "qubits" | "edges":
            return _OF_QUBITS.get(last, words) + of
        case "latency":
            return _OF_LATENCY.get(last, words)
        case "timing":
            return f"duration of a {_OF_TIMING.get(last, words)}"
        case "zz_khz":
            return f"ZZ coupling of {last}"
        case "limits":
            return f"{words}'s time limit" if unit_of(last) else f"limit on {words}"
        case "bursts" if between:
            return f"{_OF_BURSTS.get(last, words)} of burst {between[0]}"
    return f"{words}{of} ({section.replace('_', ' ')})"


def axis_label(key: str) -> str:
    unit = unit_of(key)
    return plain(f"{quantity(key)} ({unit})" if unit else quantity(key))


def value_label(key: str, value: object) -> str:
    """Names one line of a plot, as in "code distance 5"."""
    shown = f"{value:,.12g}" if type(value) in (int, float) else str(value)
    return f"{quantity(key)} {shown} {unit_of(key)}".strip()
