"""Every allowance for rounding that a budget, a bound or a proof rests on, with its reason.

All are relative unless they say otherwise. A bound is always widened by its allowance, so one that
is too large costs a proof, and one that is too small can make a false one.
"""

from fractions import Fraction

# Float64 itself.

EPSILON = 2.0**-52  # The gap between 1 and the next number. One operation errs by half of it.
FLOAT32_EPSILON = 2.0**-23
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

# Gains.

# The error allowed for one gain. A kernel adds at most 256 non-negative cells in a row in its own
# precision, and each addition errs by half an epsilon. That makes 128 epsilons. The rest is a
# margin for the formula of a cell, its weight and the cast of its state.
FLOAT64_ROUNDING = 512 * EPSILON
FLOAT32_ROUNDING = 512 * FLOAT32_EPSILON

# The error that each item adds to a state that accumulates. An update rounds at most twice, by half
# an epsilon each time. This allows twice as much.
FLOAT64_DRIFT = 2 * EPSILON
FLOAT32_DRIFT = 2 * FLOAT32_EPSILON

# Absolute. A GPU takes float32 numbers below 1.2e-38 for 0, and this is about a hundred times that.
FLUSHED = 1e-36

# Runs in lockstep bound a gain by a sum of float32 gains. This exceeds FLOAT32_ROUNDING, or 6.1e-5.
SHORTFALL_ROUNDING = 1e-4

# Graph cuts and log-determinants.

# The error that each item adds to a cut's gain, relative to the gain before any item was taken. Its
# row is scaled and then subtracted, which errs by half an epsilon each. We allow four times that.
CUT_DRIFT = 4 * EPSILON
CUT_RESIDUE = 4 * EPSILON  # A gain that has fallen to this part of its first is what is left of 0.

# The asymmetry that is accepted, in epsilons of a matrix's dtype times its largest entry. A
# factorization reads rows in place of columns, so each of its steps can be off by as much.
ASYMMETRY_EPSILONS = 64

# A kernel is semidefinite only up to its rounding, so it is checked with a shift: a multiple of the
# identity. The least shift that works widens the certificate.
SHIFT_MARGIN = 8  # A shift is so many times the amount by which rounding can move an eigenvalue.
MOST_SHIFT = 0.25  # Absolute. A larger shift is no longer small beside the I of log det(I + K).
SHIFT_EFFECT = 4  # How many shifts an item can move a value by, apart from its effect on others.

# A pivot is a diagonal entry less a sum of squares. Below this part of the entry, fewer than three
# of its digits survive the subtraction.
LOST_PIVOT = 1e3 * EPSILON

# Determinants from features, whose entries have a relative `error`.

# An item's variance beside k others is the least of q(w) = w'Kw + |v|^2, where w is 1 at the item
# and v at the others. With L the largest entry, |v|^2 <= q and K_ii <= (1 + k L) q. So errors in
# the entries move q by at most e = 4 error (1 + k L) of itself. While e <= 1/2, the true variance
# is within 2 e of the computed one, and so is its gain, which is concave in it.
GAIN_ERROR_FACTOR = 8

# A pivot below this part of its diagonal entry has lost three digits, which a value cannot spare.
CANCELLED_PIVOT = 1e-3

# A product with the cosine's two lengths has their errors as well as its own.
NORMALIZED_ERRORS = 2

# Computed similarities and distances. `_matrices/rounding.py` turns these into limits on entries.

# A sum of n rounded products is off by at most n / 2 epsilons of the sum of their sizes (Higham,
# Accuracy and Stability of Numerical Algorithms, section 3.1). We allow n, and so many more for the
# differences before the sum and the few operations of a metric's formula after it.
EXTRA_ROUNDINGS = 8

# |x|^2 + |y|^2 - 2 x.y errs by a part of |x|^2 + |y|^2, however small the result. A result below
# this part of that sum is computed again from the differences x - y.
CANCELLED = 1 / 32
# So in any result that is kept, cancellation has magnified each float64 rounding to at most this.
EXPANSION_ROUNDING = EPSILON / CANCELLED
# The two squared lengths have at most one epsilon of that sum for each feature, as has the product.
EXPANSION_ERROR_PER_FEATURE = 2 * EPSILON

# In float32, each of two unit vectors is rounded by half an epsilon, which moves their product by
# one epsilon. The rest covers the product of the two errors.
UNIT_VECTOR_ERROR = 1.001 * FLOAT32_EPSILON

# A few roundings. A metric's inverse or largest entry is widened by this much, so that it also
# holds for entries as they are computed.
FORMULA_SLACK = 1e-15
SQUARED_REACH_SLACK = 1e-14  # Squaring that inverse doubles its roundings. This is 45 epsilons.

# A GPU's filter: a product of unit rows in low precision. These are absolute errors of a cosine.

# Each of the two factors is rounded to the nearest half-precision number, by up to 2**-11. The
# result may be cut off, by twice that. One more part in a thousand covers their products.
HALF_PRODUCT_ERROR = 1.001 * 4 * 2.0**-11
# Tensor cores add in at least float32, but may cut off each term as well as each sum. So a feature
# can cost two epsilons, where rounding to the nearest would cost half of one.
FILTER_ERROR_PER_FEATURE = 2 * FLOAT32_EPSILON
# The margin is so many times the worst error. A survivor that is off by more than the worst shows
# that the card rounds otherwise than documented, before any entry has been missed.
FILTER_MARGIN_FACTOR = 1.25
# Relative. The filter compares in float32: two lengths, their squares, a slope and an offset.
FILTER_LIMIT_ROUNDING = EXTRA_ROUNDINGS * FLOAT32_EPSILON

# The triangle inequality rules sites out. Its distances have a few roundings for each of a few
# coordinates, or about 1e-14 in all. They are widened by far more, which costs nothing.
TRIANGLE_SLACK = 1e-9

# A distance equal to a radius counts, though both are rounded. So a radius is widened by
RADIUS_SLACK = 1e-14  # this part of itself, or 45 epsilons, for the roundings of a distance,
COORDINATE_SLACK = 2e-15  # and this part of the site's largest coordinate, for their own.
# A distance from a product errs by less than 1e-14 for each coordinate. Those within this generous
# part of the radius are computed again from their differences.
NEAR_RADIUS = 1e-9

# A similarity equal to the threshold counts, though both are rounded. So the threshold is lowered
# by what float64 can lose. That grows with the longest row's product, and lest one outlier lower it
# for every pair, it is at most this part of the threshold.
WIDEST_THRESHOLD_TIE = 1e-9

# A pair is in doubt within so many times the error of an entry at the threshold. Once would do,
# but for an error that varies with the entry, and for the roundings of the limits themselves.
THRESHOLD_DOUBT = 2

# Budgets and costs.

# Fractional costs such as 0.1 are not exact, so a set may exceed its budget by this much. Users
# rely on the figure, which the manual states.
BUDGET_SLACK = 1e-12
EXACT_BUDGET_SLACK = Fraction(1, round(1 / BUDGET_SLACK))  # The same, for exact arithmetic.

# The gate adds the costs exactly. An integer cost stands for its real one to within 2**-59 of the
# budget, and the search's slack grows by that for each item.
INTEGER_COST_ROUNDING = 2.0**-59

# A quota's fractional amounts get the same slack. Each is rounded to the safe side, by up to 2**-61
# of its group's total. The slack covers that for millions of items.

# `cheapest` takes fractional costs this close as equal. It is far above the budget's slack, so that
# a budget just below the best cost does not buy the best set again.
COST_TIE = 1e-9

# `cheapest` bounds the cost by where a line through one budget reaches the goal. The line is in
# integer costs, so this covers their rounding and the budget's slack, and stays below a tie.
LINE_ROUNDING = 1e-10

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

# Covering programs.

# A total errs by half an epsilon for each entry. So does the model's own, the demand that is left
# once items are taken, and the sum of what is still to be had. Four halves make this many epsilons.
SHORTFALL_ROUNDINGS = 2
# Costs such as 0.3 and 0.7 are multiples of one unit only to within a few roundings.
COST_UNIT_ROUNDING = 8 * EPSILON
# Costs, demands and weights lie within this factor of 1, so that no product of four can overflow.
COVERING_RANGE = 1e60

# The gate. It catches faults and proves nothing, so it is looser than what it checks.

GATE_BOUND_ROUNDING = 1e-11  # A value may exceed its bound by a tie, and this is over two of them.
GATE_AMOUNT_SLACK = BUDGET_SLACK + 4 * EPSILON  # A quota's slack, and the rounding of applying it.
GATE_GOAL_ROUNDING = 1e-9  # Between a net value as the search saw it and as the result counts it.

# Objectives that users write. Their arithmetic is unknown, so only a clear excess is a fault.

USER_GAIN_ROUNDING = 1e-9  # Of one gain, against the value of the best item.
USER_VALUE_ROUNDING = 1e-8  # Between the sum of a set's gains and its value.
USER_ERROR_FACTOR = 16  # On the error of the dtype that the objective computes in, if that is more.
