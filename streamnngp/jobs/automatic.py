"""What a store records of the choices that were made for the user."""

from typing import Any

from streamnngp.models.choices import ADVISED
from streamnngp.options import checked
from streamnngp.options.model import ModelOptions
from streamnngp.storage.manifest import Manifest

# Among a manifest's choices: those made for the user, whether the data is marine, and the `over`
# that the user gave.
KEY, MARINE, OVER = "automatic", "marine", "over"


def made(manifest: Manifest) -> list[dict[str, Any]]:
    """The `option`, `value` and `reason` of each choice, but for those that the fit has not."""
    fitted = manifest.fit["result"]["settings"] if manifest.fit else {}
    return [
        each
        for each in manifest.choices.get(KEY, ())
        if (name := each["option"]) not in ADVISED
        or checked({name: each["value"]}, ModelOptions)
        == checked({name: fitted.get(name)}, ModelOptions)
    ]


def over(manifest: Manifest) -> str:
    """Where a grid is predicted, unless a command says."""
    chosen = (each["value"] for each in manifest.choices.get(KEY, ()) if each["option"] == OVER)
    usual = next(chosen, "sea" if manifest.choices.get(MARINE) else "all")
    return str(manifest.choices.get(OVER, usual))
