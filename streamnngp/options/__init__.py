"""Every option, declared once with its type, check, default and help.

A *group* is a TypedDict whose entries are `Annotated[type, Option(...)]`. The flags, the keywords
and docstrings of `Store`, and the catalog's keys are all made from the groups.
None means that an option was not given.

Nothing here may import a slow library at the top, because `--help` reads all of it.
"""

from streamnngp.options.option import (
    Option,
    checked,
    declared,
    defaults,
    documented,
    flag_of,
    lacking,
    pick,
    warn_of_no_effect,
)

__all__ = [
    "Option",
    "checked",
    "declared",
    "defaults",
    "documented",
    "flag_of",
    "lacking",
    "pick",
    "warn_of_no_effect",
]
