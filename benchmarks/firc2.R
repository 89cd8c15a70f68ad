# Print the seconds that lme4 takes to fit firc2 by REML, and its deviance.
suppressMessages(library(lme4))
rows <- read.csv(commandArgs(trailingOnly = TRUE)[1])
rows$site <- factor(rows$site)
rows$treated <- as.numeric(rows$score < 0)
model <- outcome ~ 0 + site + treated * score + (0 + treated * score | site)
if ("cluster" %in% names(rows)) model <- update(model, . ~ . + (1 | cluster))
seconds <- system.time(fit <- suppressMessages(lmer(model, rows)))[["elapsed"]]
cat(seconds, REMLcrit(fit))
