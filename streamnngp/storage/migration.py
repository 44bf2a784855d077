"""Brings an older format's manifest up to date, in memory. The next commit writes it as it is."""

from typing import Any

from streamnngp.records import printable


def from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the user's choices inside the tuning and the fit, mixed with estimates."""
    choices = {}
    if tuning := content["tuning"]:
        basis, chosen = tuning.pop("fixed"), tuning.pop("chosen")
        tuning["basis"] = basis
        tuning["estimates"] = {
            name: value
            for name, value in chosen.items()
            if value is not None and basis.get(name, "auto") == "auto"
        }
        if tuning["asked"]:
            choices["tune"] = basis | {"method": tuning["report"]["method"]}
    if fit := content["fit"]:
        choices["fit"], result = fit.pop("given"), fit["result"]
        design = result["design"]
        design["spread"], result["metric"] = design.pop("scale"), result.pop("space")
        result["observation_model"] = {
            "logarithmic": design.pop("logarithmic"),
            "typical_variance": design.pop("noise_variance"),
        }
    return content | {"choices": choices}


def from_format_2(content: dict[str, Any]) -> dict[str, Any]:
    """Format 2 knew a granule by its file's name alone, which might not be valid text.

    It also kept what was chosen for a sensor's first file among the user's reading options, and
    the automatic transform and limits among the fit's, with those that only `tune` had been given.
    """
    readings = list(content.get("sensors", {}).values()) or [content["reading"]]
    for granule in content["granules"]:
        reading = readings[granule.get("sensor", 0)]
        granule["has_noise"] = reading.get("noise_sd") is not None
        if reading.get("geolocation"):
            reading.setdefault("located_file", printable(granule["file"]))
        times, acquired = granule["statistics"].get("time"), granule.get("acquired")
        ends = times["low"] + times["high"] if times else [acquired] * 2
        granule |= {"file": printable(granule["file"]), "covers": None if None in ends else ends}
    for reading in (content["reading"], *content.get("sensors", {}).values()):
        reading |= dict.fromkeys(reading.pop("automatic", None) or ())
        reading |= {"profile": "auto", "screen": reading.get("screen") or "auto"}
        for name in [name for name, option in reading.items() if option is None]:
            del reading[name]
    choices = content["choices"]
    for entry in choices.get("automatic", ()):
        value = entry["value"]
        if entry["option"] == "limits":
            value = [None if "inf" in end else float(end) for end in value.split(",")]
        if choices.get("fit", {}).get(entry["option"]) == value:
            del choices["fit"][entry["option"]]
    for name in choices.pop("pending", ()):
        choices["fit"].pop(name, None)
    if choices.pop("marine", None) and all(
        x["option"] != "over" for x in choices.get("automatic", ())
    ):
        entry = {"option": "over", "value": "sea", "reason": "the data is marine"}
        choices["automatic"] = [*choices.get("automatic", ()), entry]
    if not content["schema"]:
        del content["schema"]
    if fit := content["fit"]:
        fit |= {"timeline": fit.get("timeline") or None, "result": _in_parts(fit["result"])}
    files = content.get("retired", {})
    retired = {id: {"id": id, "file": printable(file)} for id, file in files.items()}
    return content | {"retired": retired, "withdrawn": []}


def _in_parts(result: dict[str, Any]) -> dict[str, Any]:
    """Format 2 did not keep a fit by the parts of its model."""
    mean, likelihood = result.pop("design"), result.pop("observation_model")
    mean["box"], result["regression"] = mean.pop("far_field", None), result.pop("posterior")
    kept = likelihood.keys() & {"typical_variance", "calibration", "ceiling"}
    return {
        "options": result.pop("settings"),
        "layers": [{"metric": result.pop("metric")}],
        "mean": mean,
        "likelihood": {name: likelihood[name] for name in kept},
        "fit": result,
    }
