"""Every allowance for rounding that a budget, a bound or a proof rests on, with its reason.

All are relative unless they say otherwise. A bound is always widened by its allowance, so one that
is too large costs a proof, and one that is too small can make a false one.
"""

# Float64 itself.

EPSILON = 2.0**-52  # The gap between 1 and the next number. One operation errs by half of it.
EXACT_INTEGERS = 2**52  # Whole numbers below this can be added in pairs without rounding.
TINY = 1e-300  # An absolute stand-in for 0, which keeps a divisor or a step positive.

# Outside this range, densities or sums of gains would leave the normal numbers. Integer costs are
# below 2**62, or about 5e18, and an allowance takes up to 16 more digits.
LEAST_VALUE = 1e-270
MOST_VALUE = 1e305

# Sums.

# NumPy adds in pairs, so a sum of n terms of one sign errs by at most (128 + log2 n) / 2 epsilons.
# 450 epsilons cover that for any n, and the few operations that turn such sums into a bound.
SUM_ROUNDING = 1e-13

# A running sum errs by up to half an epsilon for each term, so this covers nine million of them.
# It only widens counts and first estimates, where being generous costs nothing.
RUNNING_SUM_ROUNDING = 1e-9

# The compiled bounds count their own roundings in a row, by the lengths of their sums. They add:
CURVE_OPERATIONS = 8  # For each value of a curve: its formula, its library function and a weight.
EXTRA_OPERATIONS = 16  # Once, for joining the constant, the price and the gains.

# Budgets and costs.

# Fractional costs such as 0.1 are not exact, so a set may exceed its budget by this much. Users
# rely on the figure, which the manual states.
BUDGET_SLACK = 1e-12

# The gate adds the costs exactly. An integer cost stands for its real one to within 2**-59 of the
# budget, and the search's slack grows by that for each item.
INTEGER_COST_ROUNDING = 2.0**-59

# `cheapest` takes fractional costs this close as equal. It is far above the budget's slack, so that
# a budget just below the best cost does not buy the best set again.
COST_TIE = 1e-9

# Ties between values. A set within a tie of the bound is called optimal.

# A bound that is tight in exact arithmetic can be above the value by the budget's slack and by
# several sums' rounding. This leaves room for both.
VALUE_TIE = 4e-12

# A total distance is a small difference from a large constant, and computed distances come from
# squares that partly cancel. Both lose digits.
DISTANCE_TIE = 1e-9

# A tie is relative to the net value, and an input's rounding to the total weight. Either can be
# large beside the figure that the user reads, so "optimal" is said only while it stays below this.
WIDEST_TIE = 1e-6

# A tree that is asked for a gap aims at this part of it, so that its allowance for rounding cannot
# carry the bound back outside.
GAP_AIM = 0.999

# Goals of `cheapest`.

GOAL_TIE = 1e-12  # A share of the total is a rounded product, so a value this near it reaches it.
WHOLE_GOAL_TIE = 1e-3  # Absolute. Among whole values, a tie must never be worth a whole unit.
OFFSET_ROUNDING = 2e-15  # Nine epsilons of a distance problem's constant, for subtracting it.
LOSS_ROUNDING = 1e-12  # Of the value. Losses only pick which items to try to drop.

# The gate. It catches faults and proves nothing, so it is looser than what it checks.

GATE_BOUND_ROUNDING = 1e-11  # A value may exceed its bound by a tie, and this is over two of them.
GATE_GOAL_ROUNDING = 1e-9  # Between a net value as the search saw it and as the result counts it.

# Objectives that users write. Their arithmetic is unknown, so only a clear excess is a fault.

USER_GAIN_ROUNDING = 1e-9  # Of one gain, against the value of the best item.
USER_VALUE_ROUNDING = 1e-8  # Between the sum of a set's gains and its value.
USER_ERROR_FACTOR = 16  # On the error of the dtype that the objective computes in, if that is more.
