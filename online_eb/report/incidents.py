"""What the report has to say of incidents."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from online_eb.alerts.incidents import Incident
from online_eb.alerts.rows import IncidentRows, side_of
from online_eb.records.schema import Schema
from online_eb.report.plots import LEARNER, REFERENCE, ready

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAND = 3.0  # sd on each side of the normal count


def title_of(incident: Incident, schema: Schema) -> str:
    """Say what is out of line, and on which side."""
    name = "The fleet" if incident.unit is None else IncidentRows(schema).name_of(incident.unit)
    return f"{name[:60]}, too {side_of(incident)}"


def caption_of(incident: Incident, schema: Schema) -> str:
    """Say when an incident began, and what has become of it."""
    rows = IncidentRows(schema)
    fate = "It is still open."
    if incident.ending:
        fate = f"It ended at {rows.spelt(incident.time)} ({incident.ending})."
    return (
        f"Incident {incident.number} began at {rows.spelt(incident.started)}, and its surprise "
        f"reached {incident.surprise:.1f}. {fate}"
    )


def plot_incident(incident: Incident, ax: Axes | None = None) -> Axes:
    """Draw the counts before and during an incident, against the band of normal ones."""
    ax = ready(ax)
    counts, normals, sds = np.array(incident.points).T
    places = np.arange(len(counts)) - incident.lead_up
    # The noise of a count is nearly symmetric on the scale of its root.
    roots = np.sqrt(np.maximum(normals, 1e-100))
    reach = _BAND * sds / (2 * roots)
    low, high = np.maximum(roots - reach, 0) ** 2, (roots + reach) ** 2
    ax.fill_between(places, low, high, step="mid", color=LEARNER, alpha=0.18, lw=0, label="normal")
    ax.plot(places, counts, "o-", color=REFERENCE, ms=2.5, lw=1.2, label="count")
    ax.axvline(0, color="black", lw=0.8, ls=":")
    ax.locator_params(axis="x", integer=True)
    ax.set(ylim=(0, None))
    ax.legend(frameon=False, loc="upper left")
    return ax
