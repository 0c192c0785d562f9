# Both regressions of a 1-1-1 mediation as one mixed model in lme4, with correlated random slopes.
#
# The variables are centred in their clusters, and the observed means of x, a and m are covariates,
# so that the slopes are those within clusters. Run with a CSV file, it prints the direct effect, the
# indirect effect and the slopes' covariance for each value of its column `sample`.

suppressPackageStartupMessages(library(lme4))

stacked <- function(d) {
  for (name in c("x", "a", "m")) {
    d[[paste0(name, "_mean")]] <- ave(d[[name]], d$cluster)
    d[[paste0(name, "_own")]] <- d[[name]] - d[[paste0(name, "_mean")]]
  }
  long <- rbind(cbind(d, z = d$m, into = 1, out = 0), cbind(d, z = d$y, into = 0, out = 1))
  long$row <- seq_len(nrow(long))
  # The last term gives the outcome an error variance of its own.
  fit <- suppressMessages(suppressWarnings(lmer(
    z ~ 0 + into + out + into:(a_own + x_own + a_mean + x_mean) +
      out:(a_own + m_own + x_own + a_mean + x_mean + m_mean) +
      (0 + into | cluster) + (0 + out | cluster) + (0 + into:a_own + out:m_own | cluster) +
      (0 + out | row),
    long,
    control = lmerControl(check.nobs.vs.nlev = "ignore", check.nobs.vs.nRE = "ignore", calc.derivs = FALSE)
  )))
  slopes <- fixef(fit)
  covariance <- Filter(function(each) nrow(each) == 2, VarCorr(fit))[[1]][1, 2]
  list(
    direct = slopes[["out:a_own"]],
    indirect = slopes[["into:a_own"]] * slopes[["out:m_own"]] + covariance,
    slope_covariance = covariance
  )
}

if (sys.nframe() == 0) {
  every <- read.csv(commandArgs(trailingOnly = TRUE)[1])
  found <- lapply(split(every, every$sample), function(d) as.data.frame(stacked(d)))
  write.csv(do.call(rbind, found), row.names = FALSE)
}
