# Run Mclust at its defaults on a CSV file. Print the seconds, the BIC with scikit-learn's sign, the
# number of components, the position of the family among mclust's 14, the least share of the table's
# variance that a component has along any axis, and the number of models that could not be fitted.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mclust))
data <- read.csv(arguments[1], header = FALSE)
invisible(Mclust(data[1:50, 1:min(2, ncol(data))], G = 2, verbose = FALSE))  # R loads code on first use.
set.seed(0)  # Above 2,000 rows, Mclust starts from a random subset.
seconds <- system.time(fit <- Mclust(data, verbose = FALSE))[["elapsed"]]
name <- gsub("X", "E", fit$modelName)  # With one component, mclust writes X for E.
name <- sub("^([EV])$", "\\1II", name)  # One column has only the models E and V.
family <- match(name, mclust.options("emModelNames"))
variance <- fit$parameters$variance
whitener <- solve(chol(cov(data)))
least_share <- function(sigma) min(eigen(t(whitener) %*% sigma %*% whitener, symmetric = TRUE)$values)
shares <- if (ncol(data) == 1) variance$sigmasq / var(data[[1]]) else apply(variance$sigma, 3, least_share)
cat(seconds, format(-fit$bic, digits = 12), fit$G, family, min(shares), sum(is.na(fit$BIC)), "\n")
