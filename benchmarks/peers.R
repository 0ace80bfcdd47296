# Fit one R peer to a CSV file. The last line printed is the least time, then some estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2])

fits <- list(
  # One EM run on the data as they are, at the default tolerance. The estimates are the means.
  Amelia = function() {
    fit <- amelia(data, m = 1, boot.type = "none", p2s = 0)
    colMeans(fit$imputations[[1]])
  },
  # The saturated model by lavaan's own EM, without standard errors.
  lavaan = function() {
    lavCor(data, missing = "ml", se = "none", output = "sampstat", meanstructure = TRUE)$mean
  },
  # Bivariate REML with unstructured G and E, on one row for each observed cell.
  nlme = function() {
    data$position <- as.integer(factor(data$trait))
    fit <- lme(
      value ~ 0 + trait:site, random = list(group = pdSymm(~ 0 + trait)), data = data,
      correlation = corSymm(form = ~ position | group / plot),
      weights = varIdent(form = ~ 1 | trait), method = "REML"
    )
    logLik(fit)
  }
)

times <- c()
while (length(times) < 3 && sum(times) < 8) {
  times <- c(times, system.time(estimates <- fits[[arguments[1]]]())[["elapsed"]])
}
cat(format(c(min(times), estimates), digits = 15), "\n")
