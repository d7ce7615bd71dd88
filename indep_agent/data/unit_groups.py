"""The values of a monitor's `unit`, hashed into a few groups so that counting them takes bounded memory."""

import numpy as np
import pyarrow as pa

from indep_agent.data.columns import MISSING_HASH, Column, Dictionary

# Stored sketches hold the groups' labels, so neither their number nor the hash can ever change.
GROUPS = 64

_LABELS = Dictionary(pa.array([*map(str, range(GROUPS)), None], pa.string()))


def unit_groups(units: Column) -> Column:
    """Each row's group. A missing unit stays missing, and so is one more group."""
    hashes = units.dictionary.hashes
    groups = np.where(hashes == MISSING_HASH, GROUPS, hashes % GROUPS).astype(np.int32)
    return Column(groups[units.codes], _LABELS)
