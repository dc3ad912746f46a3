"""Totals: how many claims will the policies with none this year bring next year?"""

from online_eb.batch import DirichletProcessEB
from online_eb.datasets import HALF_GAUSSIAN, PoissonMixture

counts, rates, _ = PoissonMixture(HALF_GAUSSIAN, seed=0).sample(20_000)
total = DirichletProcessEB().fit(counts).total("=0")
print(f"{total.units:,} policies had no claim")
print(f"their total rate: {total.rate_low:,.0f} to {total.rate_high:,.0f}", end=" ")
print(f"(in truth {rates[counts == 0].sum():,.0f})")
print(f"their claims next year: {total.count_low:,} to {total.count_high:,}")
