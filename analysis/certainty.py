"""How far each count of an orbit sweep can be trusted."""

import numpy as np
import xarray as xr

# What a census without a proof has. Datasets that older releases saved lack these variables.
_UNPROVEN = {
    "proof": "",
    "proof_note": "",
    **dict.fromkeys(("proof_is_global", "added_orbits", "refuted_orbits"), np.nan),
    **{f"nu_{law}_{end}": np.nan for law in "gh" for end in ("low", "high")},
}


def certainty(orbits: xr.Dataset) -> xr.Dataset:
    """The variables of each cell's proof, and truth values that sort its count.

    A count is `is_proven`, `is_saturated` or `is_lower_bound`, or is missing. One that is not proven may also be
    `is_undecided`. Where it is proven, `nu_g_is_open` says that the proof only bounds the share `nu_g`.
    """
    saturated = orbits["saturated"]
    found = xr.Dataset(
        {
            name: orbits.get(name, saturated.copy(data=np.full(saturated.shape, value)))
            for name, value in _UNPROVEN.items()
        }
    )
    proven = found["proof"] == "proven"
    for law in "gh":
        found[f"nu_{law}_is_open"] = proven & (found[f"nu_{law}_low"] < found[f"nu_{law}_high"])
    return found.assign(
        is_proven=proven,
        is_undecided=found["proof"] == "undecided",
        is_saturated=~proven & (saturated == 1),
        is_lower_bound=~proven & (saturated == 0),
    )
