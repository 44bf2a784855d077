"""What the parts of a model have in common.

A part is a frozen dataclass. Its plain fields are options, named as in `options/model.py`. Its
`derived` fields follow from the data, and are filled in by its `for_data`. From those two
declarations come a model's options, its JSON, and its form in a store.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, get_type_hints

from streamnngp.records.plain import plain, typed


def derived(default: Any, stored: bool = True) -> Any:
    """Two parts are equal if their options are, whatever data they were made definite for."""
    return field(default_factory=lambda: default, compare=False, metadata={"stored": stored})


@dataclass(frozen=True, kw_only=True)
class Part:
    def options(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.compare}

    def given(self, options: Mapping[str, Any]) -> Self:
        """With its own options from among these, and the defaults for any that they lack."""
        own = (each for each in fields(self) if each.compare)
        return replace(self, **{each.name: options.get(each.name, each.default) for each in own})

    def stored(self) -> dict[str, Any]:
        kept = (each.name for each in fields(self) if each.metadata.get("stored"))
        return {name: plain(getattr(self, name)) for name in kept}

    def restored(self, content: Mapping[str, Any]) -> Self:
        kinds = get_type_hints(type(self))
        return replace(self, **{name: typed(each, kinds[name]) for name, each in content.items()})
