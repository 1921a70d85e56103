# Wald tests of A and B from glmer, for each run in a CSV on standard input: Rscript level.R FAMILY
suppressMessages(library(lme4))
options(contrasts = c("contr.sum", "contr.poly"), warn = -1)
family <- commandArgs(trailingOnly = TRUE)[1]
runs <- read.csv(file("stdin"))
runs[c("Block", "A", "B")] <- lapply(runs[c("Block", "A", "B")], factor)
response <- if (family == "poisson") "y" else "cbind(y, 30 - y)"
formula <- as.formula(paste(response, "~ A*B + (1|Block) + (1|Block:A) + (1|Block:A:B)"))

for (data in split(runs, runs$run)) {
  fit <- suppressMessages(glmer(formula, data, family = family, control = glmerControl(optimizer = "bobyqa")))
  wald <- function(term) {
    chosen <- attr(model.matrix(fit), "assign") == term
    effects <- fixef(fit)[chosen]
    pchisq(drop(effects %*% solve(as.matrix(vcov(fit))[chosen, chosen], effects)), sum(chosen), lower.tail = FALSE)
  }
  cat(wald(1), wald(2), "\n")
}
