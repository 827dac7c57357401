"""The figures printed in Dumitrescu, Qian and Rao's three tables."""

# Percent correct, over- and under-selected; the MSE; the percent bias of x1, x2 and x3.
# The shares of UNWGT under AR(1) at n = 300 add to 90 in the paper too.
ESTIMATES = {
    (300, "exchangeable", "UNWGT"): (5.6, 34.2, 60.2, 0.538, 28.8, 30.0, 55.0),
    (300, "exchangeable", "PQIF"): (80.8, 11.2, 8.0, 0.129, 1.3, 1.4, 6.7),
    (300, "exchangeable", "PGEE"): (73.0, 10.6, 16.4, 0.172, 7.5, 1.4, 13.3),
    (300, "exchangeable", "ORACLE"): (100.0, 0.0, 0.0, 0.072, 1.3, 1.4, 3.3),
    (300, "ar1", "UNWGT"): (2.4, 16.0, 71.6, 0.610, 28.8, 37.1, 61.7),
    (300, "ar1", "PQIF"): (75.0, 11.4, 13.6, 0.163, 2.5, 0.0, 8.3),
    (300, "ar1", "PGEE"): (72.2, 10.4, 17.4, 0.181, 6.3, 1.4, 13.3),
    (300, "ar1", "ORACLE"): (100.0, 0.0, 0.0, 0.080, 0.0, 0.0, 3.3),
    (500, "exchangeable", "UNWGT"): (7.0, 66.6, 26.4, 0.384, 28.4, 22.9, 41.4),
    (500, "exchangeable", "PQIF"): (91.2, 8.6, 0.2, 0.049, 1.7, 2.3, 4.0),
    (500, "exchangeable", "PGEE"): (88.2, 10.0, 1.8, 0.054, 3.9, 1.2, 5.8),
    (500, "exchangeable", "ORACLE"): (100.0, 0.0, 0.0, 0.039, 1.8, 2.4, 3.9),
    (500, "ar1", "UNWGT"): (5.4, 59.6, 35.0, 0.435, 28.6, 26.6, 46.5),
    (500, "ar1", "PQIF"): (87.8, 11.0, 1.2, 0.065, 1.4, 2.0, 3.9),
    (500, "ar1", "PGEE"): (87.0, 10.2, 1.8, 0.062, 3.5, 0.9, 4.5),
    (500, "ar1", "ORACLE"): (100.0, 0.0, 0.0, 0.046, 1.5, 2.0, 3.2),
}

# PQIF's spread, the median of its one-step standard errors, and their own spread.
SPREADS = {
    (300, "exchangeable", "x1"): (0.172, 0.163, 0.016),
    (300, "exchangeable", "x2"): (0.152, 0.161, 0.015),
    (300, "exchangeable", "x3"): (0.142, 0.156, 0.015),
    (300, "ar1", "x1"): (0.181, 0.172, 0.018),
    (300, "ar1", "x2"): (0.170, 0.170, 0.016),
    (300, "ar1", "x3"): (0.162, 0.165, 0.016),
    (500, "exchangeable", "x1"): (0.112, 0.127, 0.011),
    (500, "exchangeable", "x2"): (0.125, 0.125, 0.010),
    (500, "exchangeable", "x3"): (0.099, 0.123, 0.010),
    (500, "ar1", "x1"): (0.124, 0.134, 0.011),
    (500, "ar1", "x2"): (0.137, 0.133, 0.011),
    (500, "ar1", "x3"): (0.125, 0.131, 0.011),
}
