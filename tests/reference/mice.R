# Writes mice_each.csv and mice_pooled.csv, from mice's example data nhanes (Schafer 1997).
library(mice)
fits <- with(mice(nhanes, m = 5, seed = 1, printFlag = FALSE), lm(chl ~ age + bmi))
each <- do.call(rbind, lapply(1:5, function(k) {
  table <- coef(summary(fits$analyses[[k]]))
  data.frame(imputation = k, term = rownames(table), estimate = table[, 1], std_error = table[, 2])
}))
write.csv(each, "mice_each.csv", row.names = FALSE)
pooled <- do.call(rbind, lapply(c(12, Inf), function(dfcom) {
  found <- summary(pool(fits, dfcom = dfcom), type = "all", conf.int = TRUE)
  with(found, data.frame(
    term, dfcom, estimate, std_error = std.error, p_value = p.value,
    lower = found[["2.5 %"]], upper = found[["97.5 %"]], df, fmi
  ))
}))
write.csv(pooled, "mice_pooled.csv", row.names = FALSE)
