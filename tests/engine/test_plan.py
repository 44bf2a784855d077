"""The size of tiles, and the room that they leave."""

import numpy as np
import pytest

from streamnngp import Store
from streamnngp.runtime import plan
from streamnngp.runtime.plan import FULL_TILE, Budget, Plan
from tests.fields import saved, store_of, table

GB, DRAW_BYTES = 10**9, 3 * 4 * 16


def planned(rows, memory, threads, **options):
    return Plan.for_fit(Budget(memory, threads, **options), 10, 5, rows)


@pytest.mark.parametrize("threads", [1, 8, 64])
def test_with_ample_memory_only_the_number_of_rows_decides_the_size_of_tiles(threads):
    sizes = [planned(n, 64 * GB, threads).with_double_tiles().tile_size for n in (10**7, 10**8)]
    assert sizes == [FULL_TILE, 2 * FULL_TILE]
    assert planned(10**8, 64 * GB, threads, tile_size=5000).with_double_tiles().tile_size == 5000


@pytest.mark.parametrize("threads", [2, 16, 32])
def test_double_tiles_keep_to_a_share_and_never_push_draws_to_the_disk(threads):
    rows, doubled = 25_000_000, []
    for memory in np.arange(4, 20, 0.25) * GB:
        usual = planned(rows, int(memory), threads)
        chosen = usual.with_double_tiles()
        doubled.append(chosen != usual)
        assert chosen.tile_size * chosen.bytes_per_location <= chosen.budget.share
        assert len({each.room(rows, DRAW_BYTES, True).solves for each in (usual, chosen)}) == 1
    assert doubled == sorted(doubled) and not doubled[0] and doubled[-1]


@pytest.mark.parametrize(("first_size", "least"), [(None, 800), (500, 400)])
def test_an_update_keeps_the_size_of_a_fits_tiles(tmp_path, monkeypatch, first_size, least):
    monkeypatch.setattr(plan, "FULL_TILE", 500)
    monkeypatch.setattr(plan, "_MANY_TILES", 4)
    path, new = store_of(table(14_000), tmp_path).path, table(4, 1)
    new[["x", "y"]] = [[0.01, 0.01], [0.01, 0.99], [0.99, 0.01], [0.99, 0.99]]
    Store(path, tile_size=first_size).fit(phi=20, delta2=1e-3, neighbors=8, draws=0)
    before = {each.stat().st_ino for each in path.glob("fits/*/tiles/[0-9]*")}
    assert least < 14_000 / len(before) < 1.25 * least
    assert Store(path).update(saved(new, tmp_path / "new.parquet")).refit == "incremental"
    after = {each.stat().st_ino for each in path.glob("fits/*/tiles/[0-9]*")}
    assert (len(after), len(after - before)) == (len(before), 4)
