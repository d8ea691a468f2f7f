# Prints the seconds that one iteration takes. Usage: Rscript peers.R PACKAGE FOLDER ITERATIONS
# FOLDER holds the rows and the start, as peers.py writes them.
options(rgl.useNULL = TRUE, warn = -1)
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
iterations <- as.integer(arguments[3])
suppressMessages(library(package, character.only = TRUE))

stored <- function(name) unname(as.matrix(read.table(file.path(arguments[2], name))))
rows <- stored("rows")
weights <- as.vector(stored("weights"))
g <- length(weights)
p <- ncol(rows)
each <- function(name) lapply(seq_len(g), function(k) matrix(stored(name)[k, ], p, byrow = TRUE))
seconds <- function(call) system.time(call)[["elapsed"]]

if (package == "EMMIXcskew") {
  start <- list(mu = each("mu"), sigma = each("sigma"), delta = each("delta"),
                dof = as.vector(stored("nu")), pro = weights)
  # A fit first evaluates its start, which is no part of an iteration.
  setup <- seconds(init.cfust(g, rows, initial = start))
  total <- seconds(fit <- fmcfust(g, rows, initial = start, itmax = iterations, eps = 0, verbose = FALSE))
  cat((total - setup) / fit$iter, "\n")
} else {
  start <- list(pro = weights, mu = t(stored("mu")), sigma = array(unlist(each("sigma")), c(p, p, g)),
                dof = as.vector(stored("nu")), delta = t(stored("delta")))
  run <- function(count) seconds(EmSkew(rows, g, "mst", 3, init = start, itmax = count, epsilon = 0, debug = FALSE))
  cat((run(1 + iterations) - run(1)) / iterations, "\n")
}
