"""The whole job on simulated swaths, through the public interface."""

from pathlib import Path
from typing import Any

from streamnngp.errors import InputError
from streamnngp.report.quicklook import quicklook
from streamnngp.simulation import simulate
from streamnngp.store import Store


def demo(folder: Path, **running: Any) -> dict[str, Any]:
    """Leave swaths, a store, a netCDF map, its picture and the report in `folder`."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder} ({error.strerror}); name another."
        ) from error
    truth = simulate(folder / "swaths", layout="swaths", clouds=0.6)
    store = Store(folder / "demo.zarr", **running)
    held = store.ingest(truth["files"], value=truth["value"], where="quality_level >= 4")
    store.fit(phi=truth["phi"], delta2=truth["delta2"])
    outputs = {"map": folder / "map.nc", "picture": folder / "map.png"}
    with store.predict(grid=0.05, out=outputs["map"]) as prediction:
        quicklook(store.observations(), prediction, outputs["picture"])
    outputs["report"] = Path(store.report(folder / "report.html").out)
    paths = {name: str(path) for name, path in outputs.items()}
    return {"observations": int(held.observations), "store": str(folder / "demo.zarr")} | paths
