"""Read a sigrok session file: a zip of metadata and raw samples."""

import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import BinaryIO

import numpy as np

from ledctl.capture import analogue, lines
from ledctl.capture.recording import MAX_UNPACKED_BYTES, Channel, Floats, Recording
from ledctl.errors import UsageError

PIECE_SAMPLES = 1 << 19
MAX_METADATA_BYTES = 1 << 20
MAX_SAMPLE_BYTES = 32
_ZIP_ERRORS = (
    *(zipfile.BadZipFile, zlib.error, lzma.LZMAError),
    *(EOFError, OSError, RuntimeError, ValueError, OverflowError),
)


def read(recording: Recording, stream: BinaryIO) -> None:
    try:
        with zipfile.ZipFile(stream) as archive:
            _read_archive(recording, archive)
    except _ZIP_ERRORS as error:
        if isinstance(error, UsageError):
            raise
        raise recording.error(f"the archive is damaged ({error}). Save it again") from None


def _read_archive(recording: Recording, archive: zipfile.ZipFile) -> None:
    if sum(info.file_size for info in archive.infolist()) > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 2**30
        raise recording.error(f"it unpacks to more than the limit of {limit} GiB. Cut it shorter")
    if "metadata" not in archive.namelist():
        raise recording.error("this zip file is not a sigrok session: it has no metadata")
    with archive.open("metadata") as member:
        text = member.read(MAX_METADATA_BYTES).decode("utf-8-sig", "replace")
    text = re.split(r"(?m)^\[device 2\]", text.replace("\r", ""))[0]
    pairs = (line.partition("=") for line in text.split("\n"))
    settings = {key.strip().lower(): value.strip().replace("\\s", " ") for key, _, value in pairs}
    sample_ns = recording.sample_ns(lines.stated_rate_hz(text))

    probes = {number - 1: recording.channel(name) for number, name in _numbered(settings, "probe")}
    if probes:
        _read_logic(recording, archive, settings, probes, sample_ns)
    for number, name in _numbered(settings, "analog"):
        if recording.wants(channel := recording.channel(name)):
            members = _members(recording, archive, f"analog-1-{number}")
            count = sum(member.file_size for member in members) // 4
            samples = partial(_voltages, archive, members, sample_ns)
            analogue.cut(recording, channel, samples, count, is_volts=True)
            recording.end_ns = max(recording.end_ns, count * sample_ns)


def _numbered(settings: dict[str, str], prefix: str) -> list[tuple[int, str]]:
    matches = (
        (re.fullmatch(prefix + "([1-9][0-9]{0,3})", key), name) for key, name in settings.items()
    )
    return sorted((int(match[1]), name) for match, name in matches if match)


def _members(recording: Recording, archive: zipfile.ZipFile, stem: str) -> list[zipfile.ZipInfo]:
    """The samples' one file, or their numbered chunks in order. Either may be in any version."""
    pattern = re.compile(re.escape(stem) + r"(?:-([0-9]{1,9}))?")
    matches = ((pattern.fullmatch(info.filename), info) for info in archive.infolist())
    found = {int(match[1] or 0): info for match, info in matches if match}
    if not found:
        raise recording.error(f"its samples are missing: it has no {stem}")
    first = min(1, *found)
    for number in range(first, first + len(found)):
        if number not in found:
            raise recording.error(f"some of its samples are missing: it has no {stem}-{number}")
    return [found[number] for number in sorted(found)]


def _pieces(
    archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], width: int
) -> Iterator[bytes]:
    """Whole samples, in pieces of one size however the file is chunked."""
    size, piece = PIECE_SAMPLES * width, bytearray()
    for info in members:
        with archive.open(info) as member:
            while data := member.read(size - len(piece)):
                piece += data
                if len(piece) == size:
                    yield bytes(piece)
                    piece.clear()
    if whole := len(piece) // width * width:
        yield bytes(piece[:whole])


def _read_logic(
    recording: Recording,
    archive: zipfile.ZipFile,
    settings: dict[str, str],
    probes: dict[int, Channel],
    sample_ns: float,
) -> None:
    stated = settings.get("unitsize", "1")
    if (
        not re.fullmatch("[0-9]{1,2}", stated)
        or not 1 <= (width := int(stated)) <= MAX_SAMPLE_BYTES
    ):
        raise recording.error(f"its unitsize is {stated!r}, and must be 1 to {MAX_SAMPLE_BYTES}")
    by_byte: dict[int, dict[int, Channel]] = {}
    for bit, channel in probes.items():
        if bit < 8 * width and recording.wants(channel):
            by_byte.setdefault(bit // 8, {})[1 << bit % 8] = channel
    members = _members(recording, archive, settings.get("capturefile", "logic-1"))
    done = 0
    for piece in _pieces(archive, members, width):
        for byte, channels in by_byte.items():
            column = np.frombuffer(piece, np.uint8)[byte::width] & np.uint8(sum(channels))
            changes = np.concatenate(([0], np.flatnonzero(column[1:] != column[:-1]) + 1))
            times_ns, values = (changes + done) * sample_ns, column[changes]
            for mask, channel in channels.items():
                channel.add(times_ns, values & mask != 0)
        done += len(piece) // width
    recording.end_ns = done * sample_ns


def _voltages(
    archive: zipfile.ZipFile, members: list[zipfile.ZipInfo], sample_ns: float
) -> Iterator[tuple[Floats, Floats]]:
    done = 0
    for piece in _pieces(archive, members, 4):
        values = np.frombuffer(piece, "<f4").astype(np.float64)
        yield np.arange(done, done + len(values), dtype=np.float64) * sample_ns, values
        done += len(values)
