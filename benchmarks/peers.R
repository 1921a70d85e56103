# Times one analysis: Rscript peers.R DATA KIND FORMULA. Prints the seconds, then each line's name and value.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
factors <- !grepl("^[yz]", names(data))
data[factors] <- lapply(data[factors], factor)
Y <- as.matrix(data[grepl("^y", names(data))])
formula <- as.formula(arguments[3])
if (arguments[2] != "aov") suppressMessages(library(lmerTest))

work <- switch(arguments[2],
  aov = function() summary(aov(formula, data)),
  lmer = function() lme4::lmer(formula, data),
  glmer = function() lme4::glmer(formula, data, family = poisson),
  lmerTest = function() anova(lmer(formula, data), ddf = "Kenward-Roger")
)
times <- c()
while (sum(times) < 2 || (length(times) < 3 && sum(times) < 20)) {
  start <- Sys.time()
  result <- work()
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
cat(median(times), "\n")

show <- function(names, values) cat(sprintf("%s,%.12g\n", names, values), sep = "")
if (arguments[2] == "aov") {
  for (stratum in names(result)) {
    lines <- result[[stratum]][[1]]
    show(paste(sub("Error: ", "", stratum), trimws(rownames(lines))), lines$`Sum Sq`)
  }
} else if (arguments[2] == "lmer") {
  components <- as.data.frame(VarCorr(result))
  show(components$grp, components$vcov)
} else if (arguments[2] == "lmerTest") {
  show(rownames(result), result$`F value`)
}
