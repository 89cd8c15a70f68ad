# Writes the simulated files beside it. Run it in this folder, with the haven package.
set.seed(1)
pupils <- data.frame(
  school = factor(rep(c("Łódź", "Oak Hill", "Ash", NA), each = 10)),
  assigned = rep(c(TRUE, FALSE), 20),
  outcome = round(rnorm(40), 3),
  siblings = c(NA, rpois(39, 1)),
  born = as.Date("2001-08-12") + 0:39
)
write.csv(pupils, "pupils.csv", row.names = FALSE)
write.table(pupils, "spaces.txt")
write.table(pupils, "tabs.txt", sep = "\t", quote = FALSE)
write.table(pupils, "commas.txt", sep = ",")
pupils$seen <- as.POSIXct(paste(pupils$born, "00:30"), tz = "Europe/Warsaw")
answers <- rep(c(0, 1, 1, 0, 9), 8)
pupils$passed <- haven::labelled(answers, c(No = 0, Yes = 1, "Don't know" = 9))
pupils$declared <- haven::labelled_spss(answers, c(No = 0, Yes = 1), na_values = 9)
saveRDS(pupils, "pupils.rds")
first <- tibble::as_tibble(pupils)
second <- pupils[1:30, 1:3]
year <- 2008
save(first, second, year, file = "pupils.rda", compress = "xz")
