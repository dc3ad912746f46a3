"""The contract that every model keeps, on real counts: late flights, week by week.

Two of the models are defined here, to show that a new part needs no change anywhere else.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from rigs.panels import FLIGHT_WEEKS
from river import base, checks, compose

from online_eb import (
    Between,
    CovariateAdjusted,
    InputError,
    JointNewtonPoissonEB,
    MergingMonitor,
    NewtonBinomialEB,
    NewtonPoissonEB,
    UnitTracker,
    discoveries,
    fit_files,
    load,
    predict_files,
    stream,
)
from online_eb.batch import BetaBinomial, GammaPoisson
from online_eb.model.baseline import Baseline
from online_eb.model.wrapper import ModelWrapper
from online_eb.newton.learner import Learner
from online_eb.persistence import models
from online_eb.records.observation import Observation
from online_eb.records.ranges import code_of

pytestmark = pytest.mark.usefixtures("scratch")


class Presence(Observation):
    """All that is believed of a count is whether it is zero."""

    plain_counts = 0, 0

    def read(self, counts, exposures, codes):
        some = np.where(counts > 0, code_of(Between(1, None)), np.nan)
        return super().read(counts, exposures, some)


class PresenceEB(Learner, base.MiniBatchRegressor):
    """A learner with a new observation."""

    kind = "presence"

    @classmethod
    def _unit_test_params(cls):
        yield {}

    def _observation_for(self, settings):
        return Presence()


class Growth(Baseline):
    """Rates rise by a fiftieth a week."""

    def of(self, records, covariates):
        return 1 + np.nan_to_num(covariates.numbers("week")) / 50

    def of_one(self, record, x):
        return 1 + x.get("week", 0) / 50


class Growing(ModelWrapper):
    """A wrapper with a new baseline."""

    def __init__(self, model):
        self._configure({"model": model})

    @classmethod
    def _unit_test_params(cls):
        yield {"model": NewtonPoissonEB()}

    def options_added(self, settings):
        return {"covariate", "coefficients"}

    def own_sections(self):
        return {"growth": {}}

    def set_state(self, model, document):
        self._adopt({"model": model})

    def _assemble(self):
        super()._assemble()
        self.path = self.path.with_baseline(Growth(), ("week",))


@pytest.fixture(autouse=True)
def _one_line_for_each(monkeypatch):
    monkeypatch.setattr(models, "LEARNERS", [*models.LEARNERS, PresenceEB])
    monkeypatch.setattr(models, "WRAPPERS", {"growth": Growing, **models.WRAPPERS})


def late(**settings):
    return NewtonPoissonEB("late", "flights", **settings)


def adjusted(learner):
    coefficients = {"intercept": -2.5, "week": 0.01, "carrier": {"EV": 0.6}}
    return CovariateAdjusted(learner, ("week", "carrier"), coefficients=coefficients)


def watched(model):
    return MergingMonitor(model, GammaPoisson(), every="never")


MODELS = {
    "learner": late,
    "unrefined": lambda: late(refine=False),
    "groups": lambda: late(by=("carrier", "is_daily")),
    "truncated": lambda: NewtonPoissonEB("flights", truncated=True),
    "joint": lambda: JointNewtonPoissonEB(("late", "flights")),
    "tracker": lambda: UnitTracker(late(), "flight", "week"),
    "tracker of pairs": lambda: UnitTracker(late(by="carrier"), ("carrier", "number")),
    "covariates": lambda: adjusted(late()),
    "tracked covariates": lambda: UnitTracker(adjusted(late()), "flight", "week"),
    "covariates alone": lambda: adjusted(NewtonPoissonEB("late")),
    "monitor": lambda: watched(late()),
    "monitored tracker": lambda: watched(UnitTracker(late(), "flight", "week")),
    "monitored covariates": lambda: watched(adjusted(late())),
    "shares": lambda: NewtonBinomialEB("late", "flights"),
    "groups of shares": lambda: NewtonBinomialEB("late", "flights", by="carrier"),
    "tracked shares": lambda: UnitTracker(NewtonBinomialEB("late", "flights"), "flight", "week"),
    "monitored shares": lambda: MergingMonitor(
        NewtonBinomialEB("late", "flights"), BetaBinomial(), every="never"
    ),
    "new observation": lambda: PresenceEB("late", "flights"),
    "new baseline": lambda: Growing(late()),
}


@pytest.fixture(params=MODELS)
def make(request):
    return MODELS[request.param]


@pytest.fixture(scope="module")
def flights():
    table = pd.read_csv(FLIGHT_WEEKS)
    chosen = table.flight.drop_duplicates()[:1200:30]
    table = table[table.flight.isin(chosen) & (table.week < 16)].reset_index(drop=True)
    parts = {"carrier": table.flight.str[:2], "number": table.flight.str[2:]}
    table = table.assign(**parts, is_daily=np.where(table.flights == 7, "daily", "other"))
    assert len(table) > 300
    assert table.late.sum() > 80
    return table


def assert_same(one, other, flights):
    assert (one.n, one.n_skipped, one.prior) == (other.n, other.n_skipped, other.prior)
    pd.testing.assert_frame_equal(
        *(m.score_many(flights[:40]) for m in (one, other)), rtol=0, atol=0
    )


@pytest.mark.filterwarnings("ignore:a record lacks", "ignore:every record so far")
def test_rivers_checks_hold_on_records_that_are_learnt(make, flights):
    rows = flights[:120].copy()
    for name in rows.select_dtypes(exclude="number"):  # River's checks take numbers only
        rows[name], _ = pd.factorize(rows[name])
    dataset = [(x, x["late"]) for x in rows.to_dict("records")]
    template = make()
    template.invalid = "skip"  # some checks drop fields at random
    learnt = {}
    for check in checks.yield_checks(template):
        model = template.clone()
        check(model, **({"dataset": dataset} if hasattr(check, "keywords") else {}))
        learnt[check.__name__] = model.n, model.n_skipped
    assert learnt["check_learn_one"] == (120, 0)


def test_a_loop_a_batch_and_a_stream_learn_and_score_alike(make, flights):
    looped, batched = make(), make()
    scores = []
    for x in flights.to_dict("records"):
        scores.append(looped.score_one(x, above=0.1))
        looped.learn_one(x)
    batched.learn_many(flights)
    flights.to_csv("in.csv", index=False)
    quiet = MergingMonitor(make().unwatched, every="never")
    streamed = stream("in.csv", quiet, "state", output="out.parquet", above=0.1)
    assert looped.n == len(flights)
    assert_same(looped, batched, flights)
    assert_same(looped, streamed, flights)
    written = pd.read_parquet("out.parquet").iloc[:, len(flights.columns) :]
    pd.testing.assert_frame_equal(written, pd.DataFrame(scores), rtol=1e-9)


@pytest.mark.parametrize("cut", [0, 37, 280])
def test_every_kind_of_copy_goes_on_bit_for_bit(make, flights, cut):
    model = make()
    for x in flights[:cut].to_dict("records"):
        model.learn_one(x)
    model.save("model")
    copies = [load("model"), pickle.loads(pickle.dumps(model)), model.clone({}, True)]
    for each in (model, *copies):
        each.learn_many(flights[cut:])
    for each in copies:
        assert type(each) is type(model)
        assert_same(each, model, flights)


def test_the_ways_of_scoring_agree(make, flights):
    model = make()
    model.learn_many(flights)
    rows = flights[::40]
    first = model.schema.prefixes[0]
    table = model.score_many(rows, 0.8, above=0.1, fdr=0.2)
    assert list(table[f"{first}flagged"]) == list(discoveries(table[f"{first}prob_above"], 0.2))
    rates = np.asarray(model.predict_many(rows)).reshape(len(rows), -1)[:, 0]
    for x, row, rate in zip(rows.to_dict("records"), table.to_dict("records"), rates, strict=True):
        found = model.predict_one(x), model.posterior_one(x), model.predictive_one(x, 3.0)
        mean, posterior, count = (one["late"] if first else one for one in found)
        wanted = [row[first + name] for name in ("rate", "rate_low", "rate_high", "prob_above")]
        assert [mean, *posterior.interval(0.8), posterior.prob_above(0.1)] == pytest.approx(
            wanted, rel=1e-3, abs=1e-9
        )
        assert (rate, count.mean) == pytest.approx((mean, 3 * mean), rel=1e-3)
    flights.to_csv("in.csv", index=False)
    scored = predict_files("in.csv", model, level=0.8, above=0.1, fdr=0.2).to_pandas()
    wanted = model.score_many(flights, 0.8, above=0.1, fdr=0.2)
    pd.testing.assert_frame_equal(scored.iloc[:, len(flights.columns) :], wanted)


def test_fit_is_the_commands_fit_whatever_the_order_and_whatever_came_before(make, flights):
    template = make()
    if hasattr(template, "coefficients"):
        template.coefficients = None
    flights.to_csv("in.csv", index=False)
    wanted = fit_files("in.csv", template, check=False)
    model = make()
    model.learn_many(flights[:50])
    assert model.fit(flights.sort_values("late")) is model
    assert model.n == len(flights)
    pd.testing.assert_frame_equal(model.score_many(flights), wanted.score_many(flights), rtol=1e-6)
    assert "mean rate" in model._repr_html_()


def test_a_bad_record_changes_nothing_or_is_skipped_and_gets_its_prior(make, flights):
    bad = flights[:30].astype(object)
    bad.loc[7, ["late", "flights"]] = -1
    model = make()
    model.learn_many(flights[30:])
    before = model.clone(include_attributes=True)
    for refused in (model.learn_many, model.fit, model.score_many):
        with pytest.raises(InputError, match="row 7"):
            refused(bad)
    with pytest.raises(InputError, match="is negative"):
        model.learn_one(bad.loc[7].to_dict())
    assert_same(model, before, flights)
    model.invalid = "skip"
    scores = model.score_many(bad)
    assert scores.loc[7].to_dict() == pytest.approx(
        model.score_one(bad.loc[7].to_dict()), nan_ok=True
    )
    pd.testing.assert_frame_equal(scores.drop(7), model.score_many(bad.drop(7)))
    model.learn_many(bad)
    assert (model.n, model.n_skipped) == (len(flights) - 1, 1)


def test_weights_stand_for_repeated_rows_unless_rows_name_units(make, flights):
    weights = np.arange(len(flights)) % 3
    model = make()
    x = flights.loc[0].to_dict()
    if model.schema.unit is not None:
        for refused in (lambda: model.fit(flights, w=weights), lambda: model.learn_one(x, w=2)):
            with pytest.raises(InputError, match="names none"):
                refused()
        return
    repeated = flights.loc[flights.index.repeat(weights)]
    wanted = make().fit(repeated)
    assert model.fit(flights, w=weights).prior.mean == pytest.approx(wanted.prior.mean, rel=0.01)
    model.forget()
    model.learn_many(flights, w=weights)
    assert model.prior.mean == pytest.approx(wanted.prior.mean, rel=0.01)
    model.learn_one(x, w=4)
    assert model.n == len(repeated) + 4
    with pytest.raises(InputError, match=r"0\.5 at index 0 is not a whole number"):
        model.learn_one(x, w=0.5)


def test_a_misspelt_keyword_is_an_error_and_rivers_time_is_not(make, flights):
    model = make()
    x = flights.loc[0].to_dict()
    calls = {"learn_one": x, "predict_one": x, "score_one": x}
    for name, argument in (calls | dict.fromkeys(["learn_many", "predict_many"], flights)).items():
        with pytest.raises(TypeError, match="levl"):
            getattr(model, name)(argument, levl=0.5)
    (compose.Renamer({}) | model).learn_one(x, t=5)
    assert model.n == 1


def test_a_new_observation_is_what_the_prior_learns_from(flights):
    ranges = [Between(1, None) if count else 0 for count in flights.late]
    wanted = late().fit(flights.assign(late=ranges))
    assert PresenceEB("late", "flights").fit(flights).prior == wanted.prior


def test_a_new_baseline_is_an_exposure_by_which_rates_are_multiplied(flights):
    growth = 1 + flights.week / 50
    scaled = flights.assign(flights=flights.flights * growth)
    wanted = late().fit(scaled).predict_many(scaled) * growth
    np.testing.assert_allclose(Growing(late()).fit(flights).predict_many(flights), wanted)
