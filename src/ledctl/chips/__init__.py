"""Datasheet facts: find a chip by its name, a part number or the path of its file."""

import logging
import os
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from ledctl.chips import chipfile
from ledctl.chips.facts import Chip
from ledctl.errors import UsageError, suggest

__all__ = ["Chip", "UnknownChipError", "every", "find", "names", "user_folder"]

_BUILT_IN = Path(__file__).with_name("data")
_log = logging.getLogger("ledctl")


class UnknownChipError(UsageError):
    """The name means no chip, as against a chip whose file is wrong."""


def user_folder() -> Path:
    """The user's config folder, which may hold `ledctl.toml` and a `chips` folder."""
    from platformdirs import user_config_path

    return user_config_path("ledctl", appauthor=False)


def find(name: str, base: Path = Path()) -> Chip:
    """The chip that `name` means. A relative path starts at `base`."""
    name = name.strip()
    if name.lower().endswith(".toml") or re.search(r"[/\\]", name):
        return _load((base / os.path.expanduser(name)).absolute())
    if path := _files().get(name.lower()):
        return _load(path)
    known = list(every())
    for chip in known:
        if _plain(name) == _plain(chip.name):
            return chip
        for part in chip.parts:
            stem = part.split("-")[0]
            if _plain(name) in (_plain(part), _plain(stem)):
                return _as_part(chip, stem)
    for chip in known:
        if "variants" in chip.design and _plain(name).startswith(_plain(chip.name)):
            parts = ", ".join(chip.parts)
            raise UsageError(f"there is no part {name}. The {chip.name} comes as: {parts}")
    raise UnknownChipError(f"there is no chip called {name!r}. {suggest(name, names())}")


def names() -> list[str]:
    return sorted(_files())


def every() -> Iterator[Chip]:
    """All chips that have a name. One wrong file does not hide the others."""
    for _, path in sorted(_files().items()):
        try:
            yield _load(path)
        except UsageError as error:
            _log.warning("%s", error)


def _files() -> dict[str, Path]:
    # The user's files win, so that a chip built in later never changes what their name means.
    return {
        path.stem.lower(): path
        for folder in (_BUILT_IN, user_folder() / "chips")
        for path in folder.glob("*")
        if path.suffix.lower() == ".toml"
    }


def _load(path: Path) -> Chip:
    try:
        found = path.stat()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}. Check the path") from None
    return _load_version(path, found.st_mtime_ns, found.st_size)


@lru_cache(maxsize=64)
def _load_version(path: Path, _mtime_ns: int, _size: int) -> Chip:
    return chipfile.load(path, path.stem if path.parent == _BUILT_IN else str(path))


@lru_cache(maxsize=64)
def _as_part(chip: Chip, part: str) -> Chip:
    variant = part.removeprefix(chip.name)
    if variant not in chip.design.get("variants", ()):
        return chip
    return replace(chip, ref=part if chip.ref == chip.id else chip.ref, variant=variant)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
