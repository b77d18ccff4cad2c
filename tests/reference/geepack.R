# Prints geepack.csv: fits with a fixed working correlation to dietox, with some visits left out.
library(geepack)
data(dietox)
pigs <- subset(dietox, (as.integer(as.character(Pig)) + Time) %% 7 != 0)
lag <- abs(outer(1:12, 1:12, "-"))
loading <- seq(0.4, 0.95, by = 0.05)
matrices <- list(
  factor = ifelse(lag == 0, 1, outer(loading, loading)),
  exchangeable = ifelse(lag == 0, 1, 0.6),
  ar1 = 0.8^lag,
  stationary = (lag == 0) + 0.5 * (lag == 1) + 0.2 * (lag == 2)
)
rows <- lapply(names(matrices), function(name) {
  fit <- geeglm(Weight ~ Time + Start, id = Pig, data = pigs, corstr = "fixed",
                zcor = fixed2Zcor(matrices[[name]], pigs$Pig, pigs$Time),
                control = geese.control(epsilon = 1e-12, maxit = 100))
  data.frame(structure = name, term = names(coef(fit)), estimate = coef(fit),
             std_error = sqrt(diag(vcov(fit))))
})
cat("# geepack", format(packageVersion("geepack")), "by geepack.R\n")
write.csv(do.call(rbind, rows), row.names = FALSE, quote = FALSE)
