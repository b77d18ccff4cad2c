# Writes emmeans.csv: averages over the rows of geepack fits, by the R package emmeans.
library(geepack)
library(emmeans)
data(respiratory)
data(dietox)
respiratory$patient <- 100 * respiratory$center + respiratory$id
respiratory <- respiratory[order(respiratory$patient, respiratory$visit), ]
dietox <- dietox[order(dietox$Pig, dietox$Time), ]
control <- geese.control(epsilon = 1e-12)
row <- function(name, found) {
  found <- as.data.frame(found)
  data.frame(name, estimate = found[[which(names(found) == "SE") - 1]], std_error = found$SE)
}

logistic <- geeglm(outcome ~ treat * age + sex, binomial, respiratory, id = patient, control = control)
# One point of the grid for each row and arm, averaged on the response's scale.
by_arm <- ref_grid(logistic, at = list(age = sort(unique(respiratory$age))))
by_arm <- regrid(by_arm)
shares <- as.data.frame(by_arm)[c("age", "sex")]
shares <- mapply(function(a, s) mean(respiratory$age == a & respiratory$sex == s), shares$age, shares$sex)
is_active <- as.data.frame(by_arm)$treat == "A"
adjusted <- contrast(by_arm, list(A = shares * is_active, P = shares * !is_active))
linear <- geeglm(Weight ~ Cu * Time + I(Time^2) + Start, data = dietox, id = Pig, control = control)
by_week <- emmeans(linear, ~ Cu | Time, at = list(Time = c(2, 12)))
table <- rbind(
  row("adjusted", adjusted),
  row("difference", contrast(by_arm, list(P_less_A = shares * (1 - 2 * is_active)))),
  row("by_week", by_week),
  row("slope", emtrends(linear, ~1, var = "Time", weights = "proportional", delta.var = 1e-7))
)
write.csv(table, "emmeans.csv", row.names = FALSE)
