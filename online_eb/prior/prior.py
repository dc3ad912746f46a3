"""The part of a model that holds G."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from online_eb.messages import Progress
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.prior.readouts import Readouts, Scores
from online_eb.prior.recursion import Recursion
from online_eb.prior.refiner import Refiner
from online_eb.prior.stepper import Design, Stepper
from online_eb.records.records import FIELDS, Record, Records, from_fields, new_record
from online_eb.records.snapshot import Snapshot

_MOST_QUEUED = FIELDS * 2**18


class Prior:
    """G, pooled and for each group, with the means to learn it and to score evidence under it.

    A batch is learnt far faster than its records one by one. So single records wait in a queue
    until something asks for what they would change. Nothing outside this class can tell.

    Attributes
    ----------
    n
        How many records the model has learnt. A history that keeps records itself adds them too.
    has_baseline
        Whether G is that of factors, by which baselines are multiplied to give rates.

    """

    def __init__(self, design: Design, has_baseline: bool = False) -> None:
        self.has_baseline = has_baseline
        self._design = design
        self.forget()

    def forget(self) -> None:
        """Start from nothing."""
        design = self._design
        if self.has_baseline:  # a baseline comes as part of the exposure
            design = design._replace(has_exposures=True)
        self._engine = Refiner(design) if design.refines else Stepper(design)
        self._queue: list[Any] = []  # as `from_fields` takes them
        self.n = 0

    def redesign(self, design: Design) -> None:
        """Go on under another design, which must fit whatever has been learnt."""
        learnt = self.get_state()
        self._design = design
        self.forget()
        if learnt["n"]:
            self.set_state(learnt)

    def expect_baselines(self) -> None:
        """Hear that exposures will come multiplied by baselines."""
        if not self.has_baseline:
            self.has_baseline = True
            self.redesign(self._design)

    def blank(self) -> Prior:
        """Make a prior of the same design that has learnt nothing."""
        return Prior(self._design, self.has_baseline)

    @property
    def design(self) -> Design:
        """How G is learnt."""
        return self._engine.design

    @property
    def snapshot(self) -> Snapshot | None:
        """Every record that it has learnt, if it refines. If not, it keeps none."""
        return self._up_to_date.snapshot

    @property
    def exposure_scale(self) -> float:
        """An exposure like those of the records, for which the grid is laid out."""
        return self._recursion.exposure_scale

    # Groups

    @property
    def group_labels(self) -> list[str]:
        """The groups that it has seen, in order of first appearance."""
        return list(self._engine.recursion.groups.rows)

    def admit_groups(self, labels: Iterable[str]) -> None:
        """Make room for any new groups, or raise before anything changes."""
        self._engine.recursion.groups.admit(labels)

    def admit_groups_of(self, records: Records) -> None:
        """Make room for the groups of some records, in order of first appearance."""
        self._engine.recursion.groups.find(records, admit=True)

    def within_group_limit(self, records: Records) -> Records:
        """Return the records with no group for any whose new label there is no room for."""
        return self._engine.recursion.groups.within_limit(records)

    # Learning

    def learn_one(self, record: Record) -> None:
        """Take in a record. One whose group is past the limit is refused now."""
        group = record.group
        if group is not None and group not in self._engine.recursion.groups.rows:
            self.admit_groups([group])
        queue = self._queue
        queue.extend(record)
        self.n += 1
        if len(queue) >= _MOST_QUEUED:
            self._learn_queue()

    def learn(self, records: Records, readouts: Readouts | None) -> Scores:
        """Learn records in order. Given `readouts`, also score each with the G from before it."""
        scores = self._up_to_date.learn(records, readouts)
        self.n += len(records)
        return Scores() if readouts is None else Scores.of(scores, readouts)

    def learn_snapshot(self, snapshot: Snapshot, progress: Progress) -> None:
        """Learn records whose order is unknown."""
        self._up_to_date.learn_snapshot(snapshot, progress)
        self.n += snapshot.n

    def relearn(self, snapshot: Snapshot) -> None:
        """Replace G by one that is learnt from these records alone. `n` stays as it is."""
        self._up_to_date.relearn(snapshot)

    def replace(self, distribution: MixingDistribution, records: int) -> None:
        """Take a G as if it were learnt from so many records. Groups keep what is their own."""
        self._up_to_date.replace(distribution, records)

    # Scoring

    def distribution(self, group: str | None = None) -> MixingDistribution:
        """Give a copy of G, pooled or for one group."""
        return self._recursion.prior(group)

    def score(self, records: Records, readouts: Readouts) -> Scores:
        """Read each record's posterior, with thresholds divided by any baseline that it has."""
        return Scores.of(self._recursion.score(records, readouts), readouts)

    def outline(self, records: Records) -> Floats:
        """Give each posterior as a few gammas, shaped (records, rates, *`outlines.SHAPE`)."""
        return self._recursion.outline(records)

    def posterior_mean(self, record: Record) -> Any:
        """Give one record's estimated rate, or a list of them if there are several counts."""
        if len(self._queue) >= FIELDS * self._engine.room:
            self._learn_queue()
        return self._engine.posterior_mean(record)

    def quick_scores(self, record: Record, readouts: Readouts) -> list[float] | None:
        """Give a record's read-outs, unless it is of a kind that has to be scored as a batch."""
        return self._recursion.quick_scores(record, readouts)

    def posteriors(self, record: Record) -> list[MixingDistribution]:
        """Give the distribution of each of one record's rates."""
        return self._recursion.posteriors(record)

    # Saving

    def get_state(self) -> dict[str, Any]:
        """Give all that has been learnt, as plain data that shares its memory."""
        return {"n": self.n, **self._up_to_date.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.n = int(state["n"])
        self._engine.set_state(state)

    # The queue

    @property
    def _up_to_date(self) -> Stepper:
        """The engine, once it has had every record."""
        self._learn_queue()
        return self._engine

    @property
    def _recursion(self) -> Recursion:
        """The recursion, once it has had every record that would change its G."""
        if len(self._queue) >= FIELDS * self._engine.room:
            self._learn_queue()
        return self._engine.recursion

    def _learn_queue(self) -> None:
        queue = self._queue
        if not queue:
            return
        self._queue = []
        if len(queue) == FIELDS:  # as in a loop that also predicts
            self._engine.learn_one(new_record(queue))
        else:
            design = self.design
            self._engine.learn(from_fields(queue, design.has_groups, design.has_exposures), None)
