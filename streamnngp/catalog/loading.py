"""Read a catalog and check all of it, so that a mistake is reported with its line."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

from streamnngp.catalog import nodes, products
from streamnngp.catalog.nodes import Node
from streamnngp.catalog.products import Product
from streamnngp.errors import InputError
from streamnngp.options import checked, checks, declared
from streamnngp.options.reading import FileOptions
from streamnngp.readers.options import Reading
from streamnngp.records import StrPath

Options = dict[str, str | tuple[str, ...]]  # reading options; "" switches one off
UNNAMED = ("auto", "none")  # what --profile can be besides a name
_BUILT_IN = "data_catalog.yaml"
_ALGORITHMS = ("md5", "sha1", "sha256", "sha512")
_OPTIONS = declared(FileOptions)
_PROFILE_KEYS = ["description", *_OPTIONS]
_SOURCE_KEYS = ["path", "profile", "checksum", "obtain", *_PROFILE_KEYS]


@dataclass(frozen=True)
class Entry:
    """A named source: where its files are, and how to read them."""

    locations: tuple[str, ...]  # paths, globs or URLs
    options: Options = field(default_factory=dict)
    profile: str | None = None
    checksums: Mapping[str, str] = field(default_factory=dict)  # by file name; "" is the only file
    obtain: str | None = None  # how a user gets the files


@dataclass(frozen=True)
class Catalog:
    folder: Path  # relative paths start here
    profiles: Mapping[str, Options]
    sources: Mapping[str, Entry]
    products: Mapping[str, Product] = field(default_factory=dict)  # by profile, in the order tried

    def profile(self, name: str) -> Options:
        return self.profiles.get(checks.choice("--profile", name, [*UNNAMED, *self.profiles]), {})

    def source(self, name: str) -> Entry:
        if not self.sources:
            raise InputError(f"The catalog has no sources; add {name} under `sources:`.")
        return self.sources[checks.choice("--source", name, self.sources)]


def load(file: StrPath | None = None) -> Catalog:
    """A catalog, with the built-in profiles that it does not replace. Without one, only those."""
    if file is None:
        return replace(_built_in(), folder=Path(), sources={})
    return _parse(Path(file).expanduser(), _built_in())


@cache
def _built_in() -> Catalog:
    return _parse(Path(__file__).with_name(_BUILT_IN), Catalog(Path(), {}, {}))


def _parse(file: Path, inherited: Catalog) -> Catalog:
    root = nodes.read(file)
    top = root.entries(("sources", "profiles"))
    if not top:
        raise root.error("is empty; add `sources:` or `profiles:`.")
    sections = {name: node.entries() for name, node in top.items()}
    profiles, own = dict(inherited.profiles), {}
    for name, node in sections.get("profiles", {}).items():
        entries = node.entries([*_PROFILE_KEYS, "recognize"])
        profiles[name] = _options(entries)
        if "recognize" in entries:
            own[name] = products.parse(entries["recognize"], profiles[name])
    known = own | {name: each for name, each in inherited.products.items() if name not in own}
    sources = {name: _entry(node, profiles) for name, node in sections.get("sources", {}).items()}
    return Catalog(file.absolute().parent, profiles, sources, known)


def _options(entries: Mapping[str, Node]) -> Options:
    options: Options = {}
    for name, node in entries.items():
        if name not in _OPTIONS:
            continue
        options[name] = node.texts() if _OPTIONS[name].is_list and node.is_list else node.text()
        try:
            Reading().changed(checked({name: options[name]}, FileOptions))
        except InputError as error:
            raise node.error(f"cannot be used: {error}") from None
    return options


def _entry(node: Node, profiles: Mapping[str, Options]) -> Entry:
    entries = node.entries(_SOURCE_KEYS)
    locations = entries["path"].texts() if "path" in entries else ()
    if not locations:
        raise node.error("has no path; add `path:` with a file, a glob, a URL or a list of them.")
    profile, obtain = (
        entries[key].text() if key in entries else "" for key in ("profile", "obtain")
    )
    if profile and profile not in (*UNNAMED, *profiles):
        raise entries["profile"].error(f"cannot be {profile!r}; use one of {', '.join(profiles)}.")
    checksums = _checksums(entries["checksum"]) if "checksum" in entries else {}
    return Entry(locations, _options(entries), profile or None, checksums, obtain or None)


def _checksums(node: Node) -> dict[str, str]:
    if node.is_mapping:
        return {name: _checksum(each) for name, each in node.entries().items()}
    return {"": _checksum(node)} if node.text() else {}


def _checksum(node: Node) -> str:
    algorithm, _, digits = node.text().lower().rpartition(":")
    algorithm = algorithm or "sha256"
    if algorithm not in _ALGORITHMS:
        raise node.error(f"cannot use {algorithm!r}; use one of {', '.join(_ALGORITHMS)}.")
    length = 2 * hashlib.new(algorithm).digest_size
    if not re.fullmatch(f"[0-9a-f]{{{length}}}", digits):
        raise node.error(f"is malformed; write {algorithm}: and {length} hexadecimal digits.")
    return f"{algorithm}:{digits}"
