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

# Things that R users leave in their files. These need the data.table and bit64 packages.
ids <- rep(c("100000000001", "100000000002", "9007199254740993", ""), each = 10)
text <- paste(ids, as.integer(pupils$assigned), pupils$outcome, sep = ",")
saveRDS(data.table::fread(text = c("school,assigned,outcome", text)), "long_ids.rds")
odd <- pupils[, 1:3]
odd$school <- addNA(odd$school)
odd$scaled <- scale(odd$outcome)
odd$never <- as.Date("2001-08-12") + c(Inf, 1e9, 1:38)
odd$both <- cbind(1:40, 41:80)
odd$nested <- as.list(1:40)
helper <- compiler::cmpfun(function(x) x + 1)
model <- lm(outcome ~ assigned, odd)
save(helper, odd, model, file = "workspace.rda", compress = "xz")
