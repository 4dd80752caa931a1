# Writes simulated.csv and figures.csv, which test_model_reference.py compares with. Run it in this folder:
#   Rscript models.R SHARED/data/retest-spectra
suppressMessages({library(lmerTest); library(emmeans); library(mmrm)})
emm_options(lmer.df = "satterthwaite")
set.seed(1)

# Groups of unequal size. With `drift`, they differ in variance, and visits further apart are less alike.
simulate <- function(design, sizes, visits, drift) {
  group <- rep(names(sizes), sizes); n <- length(group)
  noise <- matrix(rnorm(n * visits), n) * ifelse(group == "b" & drift > 0, 1, 0.6)
  for (at in seq_len(visits)[-1]) noise[, at] <- noise[, at] + drift * noise[, at - 1]
  dose <- round(runif(n, 0, 10), 1)
  y <- 10 + rnorm(n) + noise + 0.1 * dose + outer(group == "b", seq_len(visits) / visits)
  for (at in seq_len(visits)[-1]) {
    y[is.na(y[, at - 1]) | runif(n) < plogis(y[, at - 1] - 12) / visits, at] <- NA
    y[runif(n) < 0.02, at - 1] <- NA
  }
  na.omit(data.frame(design, id = sprintf("p%03d", seq_len(n)), group, dose,
                     visit = rep(sprintf("v%d", seq_len(visits)), each = n), y = round(c(y), 3)))
}
data <- rbind(simulate("trial", c(a = 45, b = 30, c = 38), 3, 0.5), simulate("diary", c(a = 25, b = 15), 9, 0))
write.csv(data, "simulated.csv", row.names = FALSE, quote = FALSE)
of <- function(name) transform(data[data$design == name, ], id = factor(id), group = factor(group), visit = factor(visit))

rows <- function(case, table, found) {
  found <- as.data.frame(summary(found, infer = TRUE, adjust = "none"))
  at <- match("SE", names(found))
  data.frame(case, table, name = do.call(paste, found[seq_len(at - 2)]), estimate = found[[at - 1]], error = found$SE,
             df = found$df, p = found$p.value)
}
omnibus <- function(case, fit, term) {
  found <- as.data.frame(joint_tests(fit)); found <- found[found$`model term` == term, ]
  data.frame(case, table = "test", name = term, estimate = found$F.ratio, error = NA, df = found$df2, p = found$p.value)
}
by_visit <- function(case, fit) {
  means <- emmeans(fit, ~ visit * group)
  rbind(rows(case, "means", means), rows(case, "contrasts", contrast(means, interaction = "revpairwise")),
        omnibus(case, fit, "group:visit"))
}
robust <- function(formula, data) mmrm(formula, data, vcov = "Empirical-Bias-Reduced", optimizer = "nlminb")

trial <- of("trial"); first <- trial[trial$visit == "v1", ]
both <- merge(first, trial[trial$visit == "v2", c("id", "y")], by = "id", suffixes = c("0", ""))
retest <- read.csv(file.path(commandArgs(TRUE)[1], "band_power.csv"), stringsAsFactors = TRUE)
figures <- rbind(
  by_visit("mmrm", robust(y ~ group * visit + dose + us(visit | group / id), trial)),
  by_visit("lmer", lmer(y ~ group * visit + dose + (1 | id), of("diary"))),
  rows("slopes", "contrasts", contrast(emtrends(lm(y ~ group * dose, first), ~ group, "dose"), "revpairwise")),
  rows("ancova", "contrasts", contrast(emmeans(lm(y ~ group * y0, both), ~ group), "revpairwise")))
for (band in c("theta_P3", "alpha_P3", "beta_P3")) {
  retest$y <- log(retest[[band]])
  for (fit in list(robust(y ~ session + us(session | participant_id), retest), lmer(y ~ session + (1 | participant_id), retest))) {
    case <- paste(if (inherits(fit, "mmrm")) "mmrm" else "lmer", band)
    figures <- rbind(figures, rows(case, "contrasts", contrast(emmeans(fit, ~ session), "revpairwise")), omnibus(case, fit, "session"))
  }
}
figures[4:7] <- signif(figures[4:7], 7)
write.csv(figures, "figures.csv", row.names = FALSE, quote = FALSE, na = "")
