library(survey)
panel <- read.csv("panel.csv")
design <- svydesign(ids = ~psu, strata = ~stratum, weights = ~weight,
                    nest = TRUE, data = panel)
fit <- svyglm(poor_health ~ age + smoker + employed, design,
              family = quasibinomial(), control = list(epsilon = 1e-12))
print(round(cbind(coef = coef(fit), se = SE(fit)), 5))
