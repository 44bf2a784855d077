"""Every flag, name, keyword and JSON key of the first release is still there.

`release1.json` was written by `python interface.py release1.json`, with the code of commit
1908864 on the path. A name may leave it only if no manual showed it, or with an upgrade step in
the changelog.
"""

import json
from pathlib import Path

import pytest

from tests.stores.interface import PARTS

RELEASED = json.loads(Path(__file__).with_name("release1.json").read_text())


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_that_was_released_is_lost(part, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    today = PARTS[part]()
    assert set(RELEASED[part]) <= set(today)
    lost = {owner: set(each.split()) - set(today[owner]) for owner, each in RELEASED[part].items()}
    assert {owner: names for owner, names in lost.items() if names} == {}
