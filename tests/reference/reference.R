# What R's packages give on one simulated study. test_r_packages.py compares bksens with the output.
#
# `make reference` runs this, and writes study.csv, imputed.csv and reference.json beside it.
# It needs the packages listed below, which conda-forge has as r-mediation, r-lavaan and so on.

packages <- c("mediation", "lavaan", "survey", "mice", "sandwich", "fixest", "jsonlite")
for (name in packages) suppressPackageStartupMessages(library(name, character.only = TRUE))
setwd(dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE))))
set.seed(1)

# 40 units over 8 years. The units are also a survey's clusters, in 16 strata of 2 or 3.
n <- 320
d <- data.frame(unit = rep(1:40, each = 8), year = rep(1:8, 40), x = rnorm(n), w = rnorm(n))
d$stratum <- ((d$unit - 1) * 2) %/% 5 + 1
d$a <- rbinom(n, 1, 0.5)
d$dose <- 3 + rnorm(n)
d$treat <- d$unit %% 2
d$post <- as.integer(d$year > 4)
d$weight <- runif(n, 0.5, 3)
shock <- rnorm(40, sd = 0.5)[d$unit] + rnorm(8, sd = 0.4)[d$year]
cause <- d$a + 0.4 * d$dose + 0.5 * d$treat * d$post
d$m <- cause * (0.7 + 0.2 * d$w) + 0.5 * d$x + shock + rnorm(n)
d$m2 <- 0.3 * cause + 0.4 * d$m + rnorm(n)
d$y <- 0.3 * cause + d$m * (0.4 + 0.2 * d$a) + 0.3 * d$m2 + 0.4 * d$x + shock + (1 + d$a / 2) * rnorm(n)
d$event <- as.integer(d$y + rlogis(n) > 2)
d$inside <- as.integer(runif(40)[d$unit] < 0.7 & runif(n) < 0.85)
d <- round(d, 4)
write.csv(d, "study.csv", row.names = FALSE)

errors <- function(covariance, terms) as.list(sqrt(diag(covariance))[terms])
slopes <- function(fit, terms) as.list(coef(fit)[terms])
out <- list()

# mediation ------------------------------------------------------------------------------------
# With boot = TRUE, the estimates are those of the sample and not means of draws.
effects <- function(mediator, outcome, treat, ...) {
  fits <- lapply(c(mediator, outcome), function(formula) do.call(lm, list(formula, quote(d))))
  found <- suppressMessages(
    mediate(fits[[1]], fits[[2]], treat = treat, mediator = "m", boot = TRUE, sims = 5, ...)
  )
  list(
    indirect = found$d1, pure_indirect = found$d0, direct = found$z0, total_direct = found$z1,
    total = found$tau.coef
  )
}
plain <- mediate(lm(m ~ a + x, d), lm(y ~ a + m + x, d), treat = "a", mediator = "m", sims = 5)
sensitivity <- medsens(plain, rho.by = 0.2, eps = 1e-12)
out$mediation <- list(
  plain = effects(m ~ a + x, y ~ a + m + x, "a"),
  interaction = effects(m ~ a + x, y ~ a * m + x, "a"),
  numeric = effects(m ~ dose + x, y ~ dose * m + x, "dose"),
  moderated = effects(m ~ a * w + x, y ~ (a + m) * w + x, "a", covariates = list(w = 2)),
  medsens = list(rho = sensitivity$rho, indirect = as.vector(sensitivity$d0))
)

# lavaan ---------------------------------------------------------------------------------------
defined <- function(model, standardized = FALSE, ...) {
  fit <- sem(model, d, fixed.x = FALSE, ...)
  table <- if (standardized) standardizedSolution(fit) else parameterEstimates(fit)
  table <- table[table$op == ":=", ]
  estimate <- if (standardized) table$est.std else table$est
  list(estimate = as.list(setNames(estimate, table$lhs)), se = as.list(setNames(table$se, table$lhs)))
}
parallel <- "
  m ~ a1 * dose + x; m2 ~ a2 * dose + x; y ~ c * dose + b1 * m + b2 * m2 + x; m ~~ m2
  direct := c; indirect := a1 * b1 + a2 * b2; total := c + a1 * b1 + a2 * b2"
chain <- "
  m ~ a1 * dose + x; m2 ~ a2 * dose + d * m + x; y ~ c * dose + b1 * m + b2 * m2 + x
  first := a1 * b1; second := a2 * b2; both := a1 * d * b2"
# lavaan's variances have the divisor n.
unreliable <- sprintf("
  score =~ m; m ~~ %.12f * m; score ~ a1 * dose + x; y ~ c * dose + b1 * score + x
  direct := c; indirect := a1 * b1", 0.2 * var(d$m) * (n - 1) / n)
out$lavaan <- list(
  parallel = defined(parallel),
  robust = defined(parallel, se = "robust.sem"),
  standardized = defined(parallel, standardized = TRUE, se = "robust.sem"),
  chain = defined(chain, se = "robust.sem"),
  unreliable = defined(unreliable)
)

# survey ---------------------------------------------------------------------------------------
design <- svydesign(~unit, strata = ~stratum, weights = ~weight, data = d)
surveyed <- function(design, formula = y ~ a + m + x, ...) {
  fit <- svyglm(formula, design, control = glm.control(1e-12), ...)
  list(estimate = slopes(fit, c("a", "m")), se = errors(vcov(fit), c("a", "m")), degf = degf(design))
}
out$survey <- list(
  whole = surveyed(design),
  subpopulation = surveyed(subset(design, inside == 1)),
  logit = surveyed(subset(design, inside == 1), event ~ a + m + x, family = quasibinomial()),
  rows = surveyed(subset(svydesign(~1, strata = ~stratum, weights = ~weight, data = d), inside == 1))
)

# mice -----------------------------------------------------------------------------------------
gaps <- d[1:120, c("y", "a", "m", "x")]
gaps$m[runif(120) < 0.15] <- NA
imputed <- mice(gaps, m = 5, printFlag = FALSE, seed = 1)
write.csv(complete(imputed, "long", include = TRUE), "imputed.csv", row.names = FALSE)
pooled <- pool(with(imputed, lm(y ~ a + m + x)))$pooled
out$mice <- with(
  pooled[pooled$term == "a", ],
  list(estimate = estimate, se = sqrt(t), lambda = lambda, fmi = fmi, df = df)
)

# sandwich -------------------------------------------------------------------------------------
fit <- lm(y ~ a + m + x, d)
logit <- glm(event ~ a + m + x, binomial(), d, control = glm.control(1e-12))
out$sandwich <- lapply(
  list(
    HC0 = vcovHC(fit, "HC0"), HC1 = vcovHC(fit, "HC1"), HC3 = vcovHC(fit, "HC3"),
    weighted = vcovHC(lm(y ~ a + m + x, d, weights = weight), "HC3"),
    cluster = vcovCL(fit, ~unit), two_way = vcovCL(fit, ~ unit + year),
    jackknife = vcovJK(fit, ~unit, center = "estimate"), logit = vcovHC(logit, "HC0")
  ),
  errors, c("a", "m")
)

# fixest ---------------------------------------------------------------------------------------
panel <- function(vcov, ...) {
  fit <- feols(y ~ treat:post + m + x | unit + year, d, vcov = vcov, fixef.tol = 1e-10, ...)
  terms <- c("treat:post", "m")
  list(estimate = slopes(fit, terms), se = errors(vcov(fit), terms), df = degrees_freedom(fit, "t"))
}
out$fixest <- list(
  iid = panel("iid"), hetero = panel("hetero"), cluster = panel(~unit),
  weighted = panel(~unit, weights = ~weight),
  two_way = panel(~ unit + year, ssc = ssc(G.df = "conventional"))
)

versions <- lapply(setNames(nm = packages), function(name) as.character(packageVersion(name)))
out$versions <- c(R = paste(R.version$major, R.version$minor, sep = "."), versions)
write_json(out, "reference.json", auto_unbox = TRUE, digits = 12, pretty = TRUE)
