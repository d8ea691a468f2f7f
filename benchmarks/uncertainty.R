# Rscript uncertainty.R ROWS REPLICATES: the seconds of mclust's bootstrap of two full components.
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
fit <- Mclust(as.matrix(read.table(given[1])), 2, "VVV", verbose = FALSE)
set.seed(0)
invisible(MclustBootstrap(fit, 99, verbose = FALSE)) # It loads its code on first use.
cat(system.time(MclustBootstrap(fit, as.integer(given[2]), verbose = FALSE))[["elapsed"]])
