# Makes workspace.RData from cohort.csv. Run it in this folder.
cohort <- read.csv("cohort.csv", na.strings = "", encoding = "UTF-8")
cohort$scaled_age <- scale(cohort$age)
fit <- glm(died ~ arm + age, binomial, cohort)
compiled <- compiler::cmpfun(function(x) x + 1)
key <- charToRaw("key")
save(cohort, fit, compiled, key, file = "workspace.RData", compress = "xz")
