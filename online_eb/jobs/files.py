"""Fitting and scoring finite files, a batch at a time."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from online_eb import archive
from online_eb.atomic import StrPath, is_same_file
from online_eb.errors import InputError
from online_eb.io.batches import Columns
from online_eb.io.rows import Reading
from online_eb.io.sinks.files import kind_of, whole_output
from online_eb.io.sinks.layout import Layout
from online_eb.jobs import passes
from online_eb.jobs.compiling import compiling_the_sampler
from online_eb.jobs.inputs import Input, Piece, expanded, pieces_of
from online_eb.jobs.passes import Survey, Tally
from online_eb.jobs.runners import Runner, open_runner, progress_bar
from online_eb.jobs.scores import Scoring
from online_eb.mixing.decisions import GRADES, least_flagged
from online_eb.mixing.snapshot import Snapshot
from online_eb.monitor import MergingMonitor
from online_eb.newton.learner import Learner

__all__ = ["fit_files"]


def fit_files(
    files: StrPath | Sequence[StrPath],
    model: Learner,
    *,
    output: StrPath | None = None,
    frequency: str | None = None,
    level: float = 0.9,
    above: float | None = None,
    fdr: float | None = None,
    skip_invalid: bool = False,
    check: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    **reading: Any,
) -> MergingMonitor:
    """`online-eb fit`: learn G whatever the rows' order, and score them if there is an output.

    `model` names the columns and the settings, and a clone of it is fitted. The other parameters
    are the flags of the same names, as are `encoding`, `decimal`, `sheet` and `keep_total`.
    """
    files = [files] if isinstance(files, str | os.PathLike) else files
    path = None if output is None else Path(output)
    check_targets(files, path)
    scoring = checked_scoring(level, above, fdr)
    with pieces_of(files) as pieces, open_runner(workers, scheduler) as runner:
        job = Job(pieces, Columns.of(model, frequency), Reading(**reading), skip_invalid, runner)
        monitor = job.fit(model.clone(), check)
        if path:
            job.score(monitor.model, job.with_cutoffs(monitor.model, scoring, fdr), path)
    return monitor


def checked_scoring(level: float, above: float | None, fdr: float | None) -> Scoring:
    """Refuse bad options before any work."""
    if fdr is not None and (above is None or not 0 < fdr < 1):
        raise InputError("--fdr must be between 0 and 1, and needs --above to say what to look for")
    return Scoring(level, above)


def check_targets(inputs: Sequence[StrPath], output: Path | None, *others: Path | None) -> None:
    """Refuse, before any work, to write where it would fail or destroy something."""
    kind_of(output)
    taken = [path for address in inputs for path in [Path(address), *_contents(address)]]
    for target in filter(None, [output, *others]):
        if target.is_dir() or not os.access(target.resolve().parent, os.W_OK):
            raise InputError(f"cannot write {target}: it must be a file in a writable folder")
        if any(is_same_file(target, other) for other in taken):
            raise InputError(f"writing {target} would overwrite another file of this command")
        taken.append(target)


def learn_snapshot(model: Learner, snapshot: Snapshot, check: bool) -> MergingMonitor:
    """Fit a new model to a frequency table, in which the order of the rows is gone."""
    with compiling_the_sampler(check), progress_bar("learning", snapshot.n) as bar:
        model._learn_snapshot(snapshot, bar.update)
    monitor = MergingMonitor(model)
    monitor._adopt(snapshot)
    if check:
        monitor.check()
    return monitor


class Job:
    """Passes over the same pieces. It keeps what each has found out.

    Attributes
    ----------
    tally
        Of the last pass.
    sections
        What to save beside the model.

    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        columns: Columns,
        reading: Reading,
        skip_invalid: bool = False,
        runner: Runner | None = None,
    ) -> None:
        reading.wanted = columns.numeric
        self._pieces, self._input = pieces, Input(columns, reading, skip_invalid)
        self._runner, self._layout = runner or Runner(), Layout()
        self.tally, self.sections = Tally(), archive.Document()

    def fit(self, model: Learner, check: bool) -> MergingMonitor:
        """Tabulate the pieces, add the tables up, and learn from their sum."""
        surveys = self._map(passes.survey, "reading")
        found: Survey = next(surveys)
        for other in surveys:
            found.add(other)
        if not found.snapshot.n:
            names = ", ".join(dict.fromkeys(str(piece.path) for piece in self._pieces))
            raise InputError(f"no valid count to learn from in {names}")
        self._layout, self.tally = found.layout, found.tally
        self.sections["origins"] = found.origins
        model.n_skipped = found.tally.empty + found.tally.invalid
        return learn_snapshot(model, found.snapshot, check)

    def with_cutoffs(self, model: Learner, scoring: Scoring, fdr: float | None) -> Scoring:
        """Find which units to flag, which takes the probabilities of all of them."""
        self.sections["scoring"] = {"level": scoring.level, "above": scoring.above}
        if fdr is None:
            return scoring
        tallies = sum(self._map(functools.partial(passes.grade, model, scoring), "ranking"))
        cutoffs = [least_flagged(tally, fdr) for tally in tallies]
        flagged = [int(t[int(c * GRADES) :].sum()) for t, c in zip(tallies, cutoffs, strict=True)]
        self.sections["scoring"] |= {"fdr": fdr, "cutoffs": cutoffs, "flagged": flagged}
        return dataclasses.replace(scoring, cutoffs=tuple(cutoffs))

    def score(self, model: Learner, scoring: Scoring, output: Path | None) -> None:
        """Write every row with its scores, which are empty where the row is not valid."""
        if not self._layout.schema:
            schemas = self._map(passes.layout, "reading")
            self._layout = functools.reduce(Layout.widened, schemas, Layout())
        self.tally = Tally()
        with whole_output(output, self._layout, scoring.schema(model)) as writer:
            if self._runner.is_local:
                self._add(functools.partial(passes.score, model, scoring, writer.write))
                return
            with self._shared_folder(output) as folder:
                target = Path(folder), kind_of(output), self._layout
                task = functools.partial(passes.score_to_part, model, scoring, target)
                for tally, part in self._map(task, "scoring"):
                    self.tally.add(tally)
                    writer.append(part)
                    part.unlink()

    def rank(self, model: Learner, scoring: Scoring) -> None:
        """Score the rows for the sake of the tally alone."""
        self.tally = Tally()
        self._add(functools.partial(passes.score, model, scoring, id))

    def _add(self, task: Any) -> None:
        for tally in self._map(task, "scoring"):
            self.tally.add(tally)

    def _map(self, task: Any, activity: str) -> Iterator[Any]:
        return self._runner.map(task, self._input, self._pieces, activity)

    def _shared_folder(self, output: Path | None) -> contextlib.AbstractContextManager[str]:
        """Beside the output, where the workers can be expected to reach."""
        parent = output.resolve().parent if output else Path.cwd()
        return tempfile.TemporaryDirectory(".parts", ".", parent, ignore_cleanup_errors=True)


def _contents(address: StrPath) -> list[Path]:
    return list(Path(address).iterdir()) if Path(address).is_dir() else expanded([address])
