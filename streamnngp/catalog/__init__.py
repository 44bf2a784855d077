"""Named sources and reading profiles, from YAML."""

from streamnngp.catalog.loading import Catalog, Entry, load

__all__ = ["Catalog", "Entry", "load"]
