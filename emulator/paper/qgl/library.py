"""Reads a QGL channel library, which is an SQLite file that bbndb wrote. It is never changed."""

import contextlib
import math
import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emulator.common.documents import SQLITE_HEADER
from emulator.common.errors import InputError
from emulator.common.files import PathLike, note_input
from emulator.paper.qgl.pickles import read_plain_dict

MAX_BYTES = 256 << 20
_NEEDED = ("channeldatabase", "channel", "logicalchannel", "physicalchannel", "qubit")
_OPTIONAL = ("edge", "measurement", "generator", "receiver", "transmitter", "digitalinput")
_OPTIONAL_CHANNELS = ("logicalmarkerchannel", "physicalmarkerchannel", "physicalquadraturechannel")
_MIXER = {"amp_factor": 1, "phase_skew": 0, "I_channel_amp_factor": 1, "Q_channel_amp_factor": 1}


@dataclass(frozen=True)
class Output:
    """Names a physical channel: an analog output, or with `marker` one of its markers."""

    instrument: str
    translator: str
    sampling_rate: float
    delay_s: float
    oscillator_hz: float | None
    marker: int | None
    corrects_mixer: bool


@dataclass(frozen=True)
class LibraryChannel:
    """Describes a logical channel, with the parameters of its calibrated pulse."""

    label: str
    frequency_hz: float
    pulse: dict[str, Any]
    output: Output | None

    def number(self, key: str, default: float | None = None) -> float:
        value = self.pulse.get(key, default)
        return _number(value, f"{self.label}'s pulse_params[{key!r}]")


@dataclass(frozen=True)
class Measurement:
    """Says how one qubit is read."""

    channel: LibraryChannel
    tone_hz: float
    receiver: str | None
    trigger: Output | None
    processor_input: int | None


@dataclass(frozen=True)
class LibraryEdge:
    """Describes a two-qubit gate.

    `implementation` is the name of QGL's function for its CNOT, if set.
    """

    channel: LibraryChannel
    control: str
    target: str
    implementation: str | None


@dataclass(frozen=True)
class Library:
    """Holds the working version of a channel library.

    Qubits and measurements are by qubit label.
    """

    sequencers: list[str]
    qubits: dict[str, LibraryChannel]
    measurements: dict[str, Measurement]
    edges: list[LibraryEdge]


def read_library(path: PathLike) -> Library:
    try:
        return _Tables(_read_tables(Path(path))).library()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (sqlite3.Error, LookupError, UnicodeError) as error:
        reason = f"it lacks the row or column {error}" if isinstance(error, KeyError) else error
        remedy = "copy it again while QGL is not writing to it"
        raise InputError(f"{path}: the library is damaged: {reason}; {remedy}") from None


_Rows = dict[Any, dict[str, Any]]  # by id


def _read_tables(path: Path) -> dict[str, _Rows]:
    remedy = "give the .sqlite file that QGL's ChannelLibrary opens"
    note_input(path)
    with path.open("rb") as file:
        header = file.read(len(SQLITE_HEADER))
    if header != SQLITE_HEADER:
        what = "is no SQLite file, so it is no channel library" if header else "is empty"
        raise InputError(f"this {what}; {remedy}")
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"a library may take {MAX_BYTES >> 20} MiB; remove its old versions")
    uri = f"{path.absolute().as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=2)) as database:
        database.row_factory = sqlite3.Row
        database.execute("PRAGMA trusted_schema = OFF")
        if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        # Tables only: a view could compute for ever.
        listed = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        present = {row["name"] for row in listed}
        if missing := [name for name in _NEEDED if name not in present]:
            raise InputError(f"it has no table {missing[0]}, so it is no channel library; {remedy}")
        tables: dict[str, _Rows] = {}
        for name in (*_NEEDED, *_OPTIONAL, *_OPTIONAL_CHANNELS):
            rows = database.execute(f"SELECT * FROM {name}") if name in present else ()
            tables[name] = {row["id"]: row for row in map(dict, rows)}
        return tables


def _number(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e15:
        got = f"{value!r:.40}" if isinstance(value, str | float | None) else "something else"
        raise InputError(f"{name} must be a number, got {got}; correct it in QGL, and commit")
    return float(value)


class _Tables:
    """Joins bbndb's tables, which share a channel's id."""

    def __init__(self, tables: dict[str, _Rows]) -> None:
        self._tables = tables

    def library(self) -> Library:
        versions = self._tables["channeldatabase"]
        working = [key for key, row in versions.items() if row["label"] == "working"]
        if len(working) != 1:
            raise InputError(
                f"it must have one version labelled working, and has {len(working)}; "
                "open it in QGL, load the version that you want, and commit"
            )
        labels = {
            key: str(row["label"])
            for key, row in self._tables["channel"].items()
            if key in self._tables["qubit"] and row["channel_db_id"] == working[0]
        }
        if not labels:
            raise InputError("its working version has no qubit; call commit() on it in QGL")
        transmitters = self._tables["transmitter"].values()
        return Library(
            [
                str(row["label"])
                for row in transmitters
                if (row["channel_db_id"], row["model"]) == (working[0], "APS2")
            ],
            {label: self._channel(key) for key, label in labels.items()},
            {
                labels[row["control_chan_id"]]: self._measurement(key)
                for key, row in self._tables["measurement"].items()
                if row["control_chan_id"] in labels
            },
            # Edges are selected by their qubits, as some belong to no version.
            [
                LibraryEdge(
                    self._channel(key), labels[ends[0]], labels[ends[1]], row.get("cnot_impl")
                )
                for key, row in self._tables["edge"].items()
                if set(ends := (row["source_id"], row["target_id"])) <= labels.keys()
            ],
        )

    def _channel(self, key: int) -> LibraryChannel:
        label, row = str(self._tables["channel"][key]["label"]), self._tables["logicalchannel"][key]
        try:
            raw = row["pulse_params"]
            pulse = read_plain_dict(raw if isinstance(raw, bytes) else b"")
        except ValueError as error:
            raise InputError(
                f"{label}'s pulse_params cannot be read: {error}; set them again in QGL"
            ) from None
        frequency = _number(row["frequency"], f"{label}'s frequency")
        return LibraryChannel(label, frequency, pulse, self._output(row["phys_chan_id"]))

    def _output(self, key: int | None) -> Output | None:
        if key is None:
            return None
        row, label = self._tables["physicalchannel"][key], self._tables["channel"][key]["label"]
        hz = self._tables["generator"].get(row["generator_id"], {}).get("frequency")
        marker = self._tables["physicalmarkerchannel"].get(key)
        mixer = self._tables["physicalquadraturechannel"].get(key, {})
        return Output(
            str(row["instrument"]),
            str(row["translator"]),
            _number(row["sampling_rate"], f"{label}'s sampling_rate"),
            _number(row["delay"], f"{label}'s delay"),
            _number(hz, f"the frequency of {label}'s generator") if hz else None,
            math.floor(_number(marker["channel"], f"{label}'s channel")) if marker else None,
            any(mixer.get(name, plain) != plain for name, plain in _MIXER.items()),
        )

    def _measurement(self, key: int) -> Measurement:
        row, channel = self._tables["measurement"][key], self._channel(key)
        baked = row["autodyne_freq"] if row["meas_type"] == "autodyne" else 0
        card = self._tables["physicalchannel"].get(row["receiver_chan_id"], {}).get("receiver_id")
        receiver = self._tables["receiver"].get(card)
        markers, inputs = (
            [entry for entry in self._tables[table].values() if entry["meas_chan_id"] == key]
            for table in ("logicalmarkerchannel", "digitalinput")
        )
        outputs = [
            self._tables["logicalchannel"][marker["id"]]["phys_chan_id"] for marker in markers
        ]
        return Measurement(
            channel,
            channel.frequency_hz + _number(baked, f"{channel.label}'s autodyne_freq"),
            str(receiver["label"]) if receiver else None,
            self._output(outputs[-1]) if outputs else None,
            math.floor(_number(inputs[-1]["channel"], "a digital input")) if inputs else None,
        )
