"""Named sources and reading profiles, from YAML."""

from streamnngp.catalog.entries import Catalog, Entry
from streamnngp.catalog.loading import load

__all__ = ["Catalog", "Entry", "load"]
