"""Fewer points than a long run has steps, with every peak kept."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vc3ph.arrays import Floats

# About one for each pixel across a panel.
MOST_SPANS = 720


@dataclass(frozen=True, eq=False)
class Outline:
    """The lower and upper edge of a range over time: staircases with two points for each span."""

    time_s: Floats
    low: Floats
    high: Floats


def outline(low: pd.Series, high: pd.Series, step_s: float) -> Outline:
    """Each span of steps keeps its least `low` and greatest `high`; it is NaN only if all are."""
    time_s = low.index.to_numpy(float)
    spans = min(len(time_s), MOST_SPANS)
    starts = np.arange(spans) * len(time_s) // spans
    edges_s = np.append(time_s[starts], time_s[-1] + step_s)
    return Outline(
        np.repeat(edges_s, 2)[1:-1],
        np.repeat(np.fmin.reduceat(low.to_numpy(float), starts), 2),
        np.repeat(np.fmax.reduceat(high.to_numpy(float), starts), 2),
    )
