# What R gives for two-level data. test_r_levels.py compares bksens with it.
#
# `make reference` runs this, and writes levels.csv and levels.json beside it.

for (name in c("lavaan", "jsonlite")) suppressPackageStartupMessages(library(name, character.only = TRUE))
setwd(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
source("stacked.R")
set.seed(1)

# 150 clusters of 8. The slopes within them vary together, and differ from those between them.
count <- 150
d <- data.frame(cluster = rep(1:count, each = 8))
n <- nrow(d)
shared <- function(sd) rnorm(count, sd = sd)[d$cluster]
into <- shared(0.4)
out <- 0.7 * into + shared(0.25)
own <- data.frame(x = rnorm(n), a = rnorm(n))
own$m <- (0.4 + into) * own$a + 0.3 * own$x + rnorm(n)
own$m2 <- 0.3 * own$m + rnorm(n)
own$y <- 0.2 * own$a + (0.4 + out) * own$m + 0.3 * own$x + rnorm(n)
latent <- data.frame(x = shared(0.8), a = shared(0.8))
d$arm <- d$cluster %% 2
latent$m <- 0.6 * latent$a + 0.5 * d$arm + 0.3 * latent$x + shared(0.8)
latent$m2 <- 0.5 * latent$m + shared(0.8)
latent$y <- 0.3 * latent$a - 0.3 * latent$m + 0.4 * latent$m2 + shared(0.8)
d <- round(cbind(d, own + latent), 4)
write.csv(d, "levels.csv", row.names = FALSE)

# Each level has its own regressions, and a variance for each of its exogenous variables.
two_level <- function(within, between) {
  model <- paste("level: 1", within, "level: 2", between, sep = "\n")
  # The default optimizer stops about 1e-4 short.
  exact <- list(fx_tol = 1e-13, dx_tol = 1e-10, early_handoff = FALSE, nlminb_handoff = FALSE)
  fit <- sem(model, d, cluster = "cluster", fixed.x = FALSE, optim.method = "em", em.args = exact)
  rows <- parameterEstimates(fit, standardized = TRUE)
  rows <- rows[match(c("c", "ab"), rows$label), ]
  list(estimate = rows$est, standardized = rows$std.all, icc = as.list(lavInspect(fit, "icc")))
}

out <- list(
  "1-1-1" = two_level(
    "m ~ a + x \n y ~ a + m + x",
    "m ~ i*a + x \n y ~ c*a + b*m + x \n ab := i*b"
  ),
  "2-1-1" = two_level("y ~ m", "m ~ i*arm \n y ~ c*arm + b*m \n ab := i*b"),
  chain = two_level(
    "m2 ~ m \n y ~ m + m2",
    "m ~ i*arm \n m2 ~ arm + d*m \n y ~ c*arm + m + b*m2 \n ab := i*d*b"
  ),
  lme4 = stacked(d),
  versions = sapply(c("lavaan", "lme4"), function(name) as.character(packageVersion(name)), simplify = FALSE)
)
write_json(out, "levels.json", auto_unbox = TRUE, digits = 10, pretty = TRUE)
