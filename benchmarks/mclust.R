# Rscript mclust.R ROWS G,G,... FORM|all: seconds, g, form, log-likelihood, BIC, and the clusters.
suppressMessages(library(mclust))
given <- commandArgs(TRUE)
rows <- as.matrix(read.table(given[1]))
counts <- as.integer(strsplit(given[2], ",")[[1]])
form <- if (given[3] == "all") NULL else given[3]
set.seed(0)
invisible(Mclust(iris[, 1:4], 2, "VVV", verbose = FALSE)) # It loads its code on first use.
seconds <- system.time(fit <- Mclust(rows, counts, form, verbose = FALSE))[["elapsed"]]
options(digits = 15)
if (is.null(fit)) cat(seconds, 0, "none", "nan", "nan") else
  cat(seconds, fit$G, fit$modelName, fit$loglik, fit$bic, fit$classification)
