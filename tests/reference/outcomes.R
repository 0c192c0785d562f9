# What R gives for counts, risks and survival times. test_r_outcomes.py compares bksens with it.
#
# `make reference` runs this, and writes outcomes.csv and outcomes.json beside it.

packages <- c("survival", "sandwich", "survey", "jsonlite")
for (name in packages) suppressPackageStartupMessages(library(name, character.only = TRUE))
setwd(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
set.seed(1)

# 40 clusters in 10 strata. Times are rounded, so that many are tied, also with entries.
n <- 320
d <- data.frame(unit = rep(1:40, each = 8), x = rnorm(n), a = rbinom(n, 1, 0.5))
d$stratum <- (d$unit - 1) %/% 4
d$weight <- runif(n, 0.5, 3)
d$m <- 0.7 * d$a + 0.5 * d$x + rnorm(n)
predictor <- 0.3 * d$a + 0.4 * d$m + 0.3 * d$x + rnorm(40, sd = 0.4)[d$unit]
d$years <- runif(n, 0.5, 4)
d$count <- rnbinom(n, size = 2, mu = d$years * exp(predictor))
d$ill <- rbinom(n, 1, plogis(predictor - 1))
failure <- 10 * (rexp(n) / exp(predictor))^0.7
censoring <- runif(n, 0, 25)
d$time <- ceiling(pmin(failure, censoring))
d$died <- as.integer(failure < censoring)
d$entry <- floor(d$time * runif(n) * rbinom(n, 1, 0.5))
d <- round(d, 4)
write.csv(d, "outcomes.csv", row.names = FALSE)

terms <- c("a", "m")
errors <- function(covariance) unname(sqrt(diag(covariance))[terms])
slopes <- function(fit) unname(coef(fit)[terms])
out <- list()

for (weighted in c(FALSE, TRUE)) {
  # bksens scales the weights to a mean of 1, which matters to classical errors alone.
  d$w <- if (weighted) d$weight / mean(d$weight) else 1
  design <- svydesign(~unit, strata = ~stratum, weights = ~w, data = d)
  exact <- glm.control(1e-14, 100)

  quasi <- function(formula) {
    fit <- glm(formula, quasipoisson, d, weights = w, control = exact)
    list(
      estimate = slopes(fit), nonrobust = errors(vcov(fit)), HC0 = errors(sandwich(fit)),
      cluster = errors(vcovCL(fit, cluster = d$unit, type = "HC0", cadjust = FALSE)),
      survey = errors(vcov(svyglm(formula, design, family = quasipoisson, control = exact)))
    )
  }
  timed <- function(fitter, in_survey, formula, ...) {
    fit <- function(...) fitter(formula, d, weights = w, ...)
    list(
      estimate = slopes(fit(...)), nonrobust = errors(vcov(fit(robust = FALSE, ...))),
      HC0 = errors(vcov(fitter(formula, d, weights = w, cluster = seq_len(n), ...))),
      cluster = errors(vcov(fitter(formula, d, weights = w, cluster = unit, ...))),
      survey = errors(vcov(in_survey(formula, design)))
    )
  }
  out[[if (weighted) "weighted" else "unweighted"]] <- list(
    rate = quasi(count ~ a + m + x + offset(log(years))),
    risk = quasi(ill ~ a + m + x),
    cox = timed(coxph, svycoxph, Surv(time, died) ~ a + m + x, eps = 1e-11),
    entry = timed(coxph, svycoxph, Surv(entry, time, died) ~ a + m + x, eps = 1e-11),
    weibull = timed(survreg, svysurvreg, Surv(time, died) ~ a + m + x, rel.tolerance = 1e-13)
  )
}

versions <- lapply(setNames(nm = packages), function(name) as.character(packageVersion(name)))
out$versions <- c(R = paste(R.version$major, R.version$minor, sep = "."), versions)
write_json(out, "outcomes.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
