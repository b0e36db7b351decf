# The best of 20 starts of flexmix. Arguments: file, formula, family, G. Prints loglik and seconds.
suppressMessages(library(flexmix))
given <- commandArgs(trailingOnly = TRUE)
panel <- read.csv(given[1])
family <- given[3]
set.seed(1)
seconds <- system.time(
  fit <- stepFlexmix(as.formula(given[2]), data = panel, k = as.integer(given[4]), nrep = 20,
                     model = FLXMRglm(family = family), verbose = FALSE)
)[["elapsed"]]
cat(format(as.numeric(logLik(fit)), digits = 12), seconds, "\n")
