# The NPMLE on 100 grid points, and each row's posterior mean. Prints the seconds that took.
# Usage: Rscript mixsqp.R ROWS.csv RATES.csv, where the rows have y, e and a weight w.
library(mixsqp)
paths <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(paths[1])
seconds <- system.time({
  raw <- rows$y / rows$e
  grid <- seq(sqrt(min(raw)), sqrt(max(raw)), length.out = 100)^2
  likelihood <- outer(seq_len(nrow(rows)), grid, function(i, g) dpois(rows$y[i], g * rows$e[i]))
  weights <- mixsqp(likelihood, as.double(rows$w), control = list(verbose = FALSE))$x
  rates <- (likelihood %*% (weights * grid)) / (likelihood %*% weights)
})[["elapsed"]]
write(rates, paths[2], ncolumns = 1)
cat(seconds)
