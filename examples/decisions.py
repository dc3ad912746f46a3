"""Decisions: which hosts have more than 6 errors an hour, and what will one do next?"""

from online_eb import NewtonPoissonEB, discoveries
from online_eb.datasets import WEIBULL, PoissonMixture

counts, rates, hours = PoissonMixture(exposures=WEIBULL, seed=0).sample(50_000)
hosts = {"errors": counts, "hours": hours}
model = NewtonPoissonEB("errors", "hours")
model.learn_many(hosts)

*_, chances = model.score_many(hosts, above=6).T
flagged = discoveries(chances, fdr=0.1)
print(f"{flagged.sum()} hosts flagged, {(rates[flagged] <= 6).mean():.0%} of them wrongly")

host = {"errors": 25, "hours": 2}
print("errors in its next 24 hours:", model.predictive_one(host, exposure=24).interval(0.9))
print(f"one host in {10 ** model.surprise_one(host):.0f} has as many in two hours")
