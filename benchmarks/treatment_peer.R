# Rscript treatment_peer.R didimputation|fect PANEL.csv
# Prints the average effect, and then its standard error (didimputation) or the seconds that
# 1,000 replications take (fect).
arguments <- commandArgs(trailingOnly = TRUE)
panel <- read.csv(arguments[2])
panel$unit <- as.integer(factor(panel$unit))
if (arguments[1] == "didimputation") {
  start <- ave(ifelse(panel$law == 1, panel$time, Inf), panel$unit, FUN = min)
  panel$start <- ifelse(is.finite(start), start, 0)
  found <- didimputation::did_imputation(panel, "y", "start", "time", "unit")
  numbers <- c(found$estimate, found$std.error)
} else {
  fit <- function(draws) {
    fect::fect(y ~ law, data = panel, index = c("unit", "time"), method = "ife", r = 2, CV = FALSE,
               force = "two-way", min.T0 = 4, se = TRUE, nboots = draws, parallel = FALSE, seed = 1)
  }
  # Its time is proportional to the replications, so a tenth of them is run.
  suppressMessages(fit(3))
  seconds <- 10 * system.time(found <- suppressMessages(fit(100)))[["elapsed"]]
  numbers <- c(found$att.avg, seconds)
}
cat("\n", format(numbers, digits = 12), "\n")
