"""Every tuned number of the package, each with its reason.

None of them is an option; the options' defaults are in `_petsc/options.py`. They come from
experiments, so run the campaign and the benchmarks after changing one. Tolerances are relative:
an *energy* is xᵀ A x / xᵀ diag(σ) x, where σ holds the likely size of each unknown's pivot.
"""

# Choosing the strategy (`_solver/strategy.py`, `_solver/diagnosis.py`)

SINGLE_FROM = 20_000
"""A problem with fewer unknowns stays in the cache, and gains nothing from single precision."""
SINGLE_RANGE = 1e40
"""Pivots within this factor of 1 keep a factor within the range of single precision."""
ROUNDING_SHIFT = 1e-13
"""The share of the diagonal that is added to cure a breakdown that rounding alone has caused."""
MOST_CORNER_REPAIRS = 20
"""One round of added corners nearly always suffices. This many mean that none will."""
MOST_NULL_SEARCHES = 4
"""A search for null vectors may show only those of one field, so a few more may follow."""
FEW_NEGATIVE_MODES = 4
"""GMRES gets past this many modes of negative energy in a few iterations each."""
MANY_NEGATIVE_MODES, HOPELESS_GAIN = 40, 100
"""With more such modes exact factors pay, if they fit. If not, GMRES is given up once its first
cycle has divided the error by less than the second number, and otherwise gets one correction."""
CHEAP_DIRECT_SIZE = {1: 300_000, 2: 300_000, 3: 10_000}
"""By dimension, the unknowns on an interface that cost less to factor than to iterate on."""
FEW_RANKS = 8
"""On more, exact upper levels would outgrow a rank's share of the finest one."""
TIGHTENING, LOOSEST_TIGHTENED = 8.0, 4.0
"""Without exact factors, τ − 1 is divided by the first, from a τ of at most the second."""
PATIENCE = 8
"""A lowered τ lasts for this many set-ups that do not need it, since buckling comes and goes."""
UPPER_THRESHOLD = {1: 1.1, 2: 1.1, 3: 2.0}
"""By dimension, the default τ above the finest level, where a low one costs little."""
DRIFT = 1.6
"""Constraints stay good while the diagonal around them has changed by less than this factor."""
STALE_FACTOR, STALE_MARGIN = 1.3, 2
"""Old constraints that take this multiple of the iterations, plus these, cost more than new."""

# Choosing between iterating and exact factors (`_solver/economy.py`). Prices are in nanoseconds.

SMALL_MATRIX, FEW_LOADS = 2_000_000, 3
"""With more nonzeros on a rank, the iteration saves much memory, and so few loads always get it."""
HISTORY = 8
"""So many matrices take in a whole load step of Newton's method, and soon forget another phase."""
RELUCTANCE = 1.1
"""The other way must be cheaper by this factor, since a change starts with a whole set-up."""
PRICE_OF_FLOP, PRICE_OF_FRONT, PRICE_OF_SWEEP = 0.028, 0.75, 1.0
"""Exact factors: an operation, an entry of a frontal matrix, and one of the factor in a solve."""
PRICE_OF_SET_UP, PRICE_OF_STEP = {1: 50, 2: 50, 3: 170}, {1: 4.0, 2: 4.0, 3: 5.5}
"""By dimension, what the iteration's set-up and each of its steps take for a nonzero."""
OVERHEAD_OF_SET_UP, OVERHEAD_OF_STEP = 8e6, 3e5
"""What they take in Python, whatever the size."""
USUAL_ITERATIONS = {1: 9, 2: 9, 3: 16}
"""By dimension, the steps to expect before any have been counted."""
FIRST_SET_UP = 1.5
"""The iteration's first set-up takes this multiple of a later one."""
UPPER_LEVELS, PATH_TO_ROOT = 0.2, 0.4
"""The shares of the iteration's set-up, and of exact factors, that any local change calls for."""
PRICE_OF_PRODUCT, OVERHEAD_OF_SWEEP = 1.2, 1e5
"""A step with old exact factors: a nonzero in the product with the matrix, and the Python."""
SLOWEST_RATE, MOST_OLD_STEPS = 0.3, 40
"""Old factors are not tried if a step may leave more of the error, and are given up after these."""
FIRST_OLD_STEPS = 6
"""So many steps with old factors show their rate, and whether that will do."""
ROUNDED_FROM, MOSTLY_CHANGED = 1_000_000, 0.75
"""Old factors with more entries outgrow the cache. With more rows changed, few fronts are kept."""
RESOLVED_DRIFT = 1e-6
"""The last diagonal is kept in single precision, which shows no smaller change."""
MANY_LOADS = 60
"""An eigensolver takes about so many solves, for even a few modes."""

# Telling a singular matrix (`_method/spectrum.py`, `_method/null_space.py`)

TINY_PIVOT, SOFT_ENERGY = 1e-9, 1e-10
"""A null vector leaves a far smaller pivot, or energy on the interface, in any precision."""
NULL_ENERGY = 2e-15
"""A mode with less energy may owe all of it to rounding."""
CLEAR_OF_NULL = 100
"""A second step of inverse iteration would not bring a mode this many times stiffer down to it."""
NULL_GAP = 3e-13
"""The next mode after true null vectors has more energy. A slender body has no such gap."""
HIDDEN_BY_SINGLE = 1e-13
"""Rounding a null vector to single precision usually gives it a tenth of this energy."""
SINGLE_DISAGREEMENT = 100
"""A mode that is this many times softer in the factors than in the matrix was lost in rounding."""
FIRM_ENERGY = 1e-12
"""A mode with more energy owes little of it to `ROUNDING_SHIFT`."""
EQUILIBRATED_SHIFT, EQUILIBRATED_THRESHOLD = 1e-14, 3.0
"""Equilibrated cells are factored only to bring out null vectors, so a loose τ serves."""
SPRING_SHARE = 1e-12
"""A diagonal entry that exceeds the elements' by a smaller share does so by rounding."""
NULL_BLOCK, MOST_NULL_VECTORS = 8, 64
"""One block of trial vectors holds a solid's six rigid modes, and two to show where they end."""
RESOLVED = 1e-13
"""A smaller eigenvalue of a Gram matrix, relative to the largest, is rounding."""
INDEPENDENT = 1e-28
"""A null vector with less squared length beside the others needs no fixing node of its own."""
CONSTANT_RESIDUAL, INHERITED_RESIDUAL, DECLARED_RESIDUAL = 1e-26, 1e-29, 1e-12
"""The squared residual of a null vector: a constant, a computed one, and one that the user gave."""
DECLARED_ON_SUPPORTS = 1e-16
"""The squared length of a user's null vector on the supports. In a soft phase only this shows."""
NULL_RTOL, NULL_STEPS = 1e-14, 100
"""Null vectors are improved to rounding, since each load's balance is measured against them."""
IMBALANCE, IMBALANCE_FLOOR = 1e-9, 1e-12
"""How far an entry of a null vector may be off, relative to itself and to a typical entry."""
IMBALANCE_NOISE = 1e-14
"""It may also be off by the effect of a relative change of this size in the matrix."""
CANCELLED_LOAD = 1e-13
"""Newton's last residuals are out of balance by this share of the first, through rounding."""
DEFINITE_RTOL, DEFINITE_STEPS = 1e-10, 300
"""CG cannot solve this well for a random load without meeting any negative energy there is."""
BORDER_SINGULAR, BORDER_ASYMMETRY = 1e-15, 1e-6
"""The border's scaled Schur complement is singular to rounding, and symmetric to single's."""

# Solving (`_solver/krylov.py`, `_solver/solution.py`, and the checks that it calls)

MOST_STEPS = 1000
"""BDDC takes tens of iterations, so a solve that has taken this many will not converge."""
RESTART = 100
"""GMRES rarely gets here, and allocates its directions only as it needs them."""
MOST_CORRECTION_STEPS = 300
"""After these the error is estimated anew, from the true residual."""
LEEWAY = 3
"""The estimate of an error is good to about this factor, so it may exceed the tolerance by it."""
STABLE = 2e-15
"""A backward error up to this is rounding. LU leaves about a tenth of it."""
ROUNDING_OF_ROW = 5e-16
"""An exact solve leaves about half of this in a row, relative to the diagonal."""
BIAS_OF_ROW = 4e-17
"""On a uniform mesh all rows are rounded alike, so about a third of this does not average out."""
HIGH_CONDITION = 1e11
"""A smaller condition number keeps the error from rounding below `HIGH_FLOOR`, or near it."""
SOFT_SHARE = 1e-3
"""A solution that shows a smaller share of the condition number has little of the softest modes."""
ROW_NORM_SAMPLES = 4
"""Of this many products with random vectors, one shows each row's norm to a small factor."""
PROBE_RTOL = 1e-3
"""GMRES must find each soft mode to solve this well, relative to that mode's likely share."""
TOO_STALE = 100
"""Old factors that understate an error by more take longer to converge than new ones to make."""
HIGH_FLOOR = 1e-6
"""Where rounding alone causes a larger error, only a backward stable answer has right stresses."""
FAR = 30
"""An error of more than this many tolerances is worth one correction, even at the floor."""
TO_ROUNDING, LAST_DIGITS = 1e-14, 1e-4
"""The first tolerance mostly leaves just rounding in the equations, or else a correction to the
second does."""
EIGENSOLVER_DIGITS = 1e4
"""An eigensolver magnifies a solve's error by the spread of its shifted eigenvalues. Where it
cannot have exact factors, the tolerance is divided by this."""
LEAST_SHARE = 1e-3
"""In an iteration's norm, a field with less of the solution's energy norm counts as this large."""
TYPICAL_SAMPLE = 10_000
"""This many of a field's pivots tell its typical one."""
UNRESOLVED = 0.1
"""A field with a larger relative error may well be zero."""
GAIN = 10
"""A correction that divides the error by less has stalled."""
THOROUGH = 1e-4
"""A stalled correction is followed by one with this fraction of the tolerance."""
CORRECTION_RTOL, UNRESOLVED_RTOL = 1e-10, 1e-4
"""The most that one correction can gain, and the most while some field's size is still unknown."""
NEGATIVE_MODE_DIGITS = 20
"""Past buckling or a resonance, M⁻¹ r understates the error. The iteration on the interface divides
its tolerance by this, so that the check seldom has to restart it."""
REGULAR_FOR_LU = 1e-3
"""If refinement changes the fallback's answer to a random load by more, each load is checked."""
SMALLEST_FIELD = 1e-297
"""Near underflow, numbers have too few digits for a relative error."""
SAFE_TO_SQUARE = 1e-100, 1e100
"""A solution with a norm between these has errors whose squares are still numbers."""

# Reading a matrix (`_matrix/`)

MISMATCH = 1e-9
"""A larger difference between two entries that should be equal is more than rounding."""
UNCHANGED = 2e-15
"""Assembling the same values in another way changes a row by up to a fifth of this share."""
EXACT_MATCH = 1e-12
"""A smaller difference is none."""
DIAGONAL_NOISE = 1e-14
"""The rounding of its diagonal may add this to a row, however small its other entries are."""
SKEW_NOISE = 2e-15
"""Each row of a symmetric matrix adds a few roundings to xᵀ (U − L) x."""
WIDE_RANGE, UNSCALED_MISMATCH = 1e10, 1e-6
"""Beside a diagonal this many times larger, an entry looks like rounding. Each row is then checked
against its own size, with a tolerance that allows for fields in different units."""
UNIT_DIAGONAL = 1e-13
"""`ksp_diagonal_scale` leaves a diagonal this near to 1."""
OUT_OF_SCALE = 100
"""A scaled row of a definite matrix sums to less. A larger sum shows a tiny diagonal."""
COLLAPSED = 1e-9
"""A cell that is thinner than this share of its length is not meant to be."""
PENALTY = 1e12
"""A row counts as zeroed if its diagonal is this many times its other entries. Up to there it is
harmless as a spring, which costs less."""
ROW_SCALE_SAMPLES = 3
"""A row's scale is fitted to several products, since one may be small by chance."""
SIGN_CHANGE_FLOOR = 0.01
"""Where a field's diagonal changes sign, a pivot is taken for at least this share of its row."""
DEFINITE_DIAGONAL, DEFINITE_SKEW = 0.03, 0.01
"""Two fields of a definite matrix have more diagonal, and a coupling with less asymmetry."""

# Finding the form (`_discovery/`)

CHECKED_ROWS = 256
"""Beside the interface, this many rows are checked against the form, at next to no cost."""
FITTED_ROWS, FIT_DRAWS = 200, 10_000
"""Multiples of forms are fitted on these rows, drawn from more, of which some are Dirichlet."""
MOST_FITS, MOST_SUSPECTS = 12, 100
"""Each new fit takes in about this many rows that failed, and may find one more term."""
EXACT_FIT, IDLE_TERM, TIED_GAIN, UNIT_FACTOR = 1e-12, 1e-14, 1e-14, 1e-13
"""Rounding in a fit: of its residual, of a factor of 0, between equal terms, of a factor of 1."""
MOST_BLOCKS, FEW_SPACES = 8, 3
"""The search tries all orders of a system's blocks, which soon become too many. So with more than a
few spaces alive, it first looks for a table of forms that shows their order."""
MOST_LAYOUTS, MOST_GUESSES, MOST_COMPILATIONS = 20_000, 150, 8
"""They bound the search whatever is alive, and leave room for all orders of five blocks."""
SHARE_BY_HAND, MOST_BY_HAND = 0.25, 100_000
"""If more rows differ from a form, it is the wrong form. Every rank holds those that do."""
FEW_BY_HAND = 24
"""So many rows may differ within the cells of a given form, as under a few short springs."""
TRIMS, TRIMMED, MOST_LINKED_GUESSES = 4, 0.35, 8
"""A fit that allows for such rows tries so often to leave out this share, for so many guesses."""
CHEAP_TO_KEEP = 1_000_000
"""Element matrices with up to this many entries are kept for a second attempt to factor."""

# Subdomains (`_decomposition/`)

COARSENING_RATIO = {1: 64, 2: 64, 3: 12}
"""By dimension, the subdomains that merge into one. More would make large dense blocks."""
FRAGMENT = 0.3
"""A piece below this share of the wanted size is not worth its interface, and joins a neighbour."""
OVERSIZED = 3
"""A subdomain this many times the wanted size shows that coordinates have misled."""
POOR_CUT = 1.7
"""Interfaces this much longer than those of squares or cubes pay for the graph partitioner."""
SMOOTHED_FROM = 8
"""Smoothing a subdomain of fewer elements would file it away."""
MOST_LINKS = 16
"""At a facet, each element is linked to this many earlier ones, which keeps hubs cheap."""
LEAF_UNKNOWNS = 16
"""Smaller leaves of the nested dissection store a little less, and spend more on bookkeeping."""
RECUT_FROM, LARGER_SIDE, IDLE_PASSES = 6, 0.6, 2
"""Exact factors improve the cuts through more than so many leaves. One side may grow to this share,
and the work ends after so many passes without a gain."""
BRANCH_DEPTH = 4
"""Exact factors have 2⁴ subdomains on a rank. With more, the serial part of a solve would grow."""
LARGEST_BLOCK = 12_000
"""The order of the largest dense matrix. One takes 1.2 GB, and a set-up needs several."""
LARGEST_TOP = 200_000
"""The most unknowns that exact factors bring to one rank, counted for each rank that has them."""
BISECTION_BINS, BISECTION_PLANES = 2048, 17
"""A histogram of this size stays in the cache, and these planes resolve a layer of cells."""
SHALLOWER_CUT = 0.75
"""A plane with less than this share of the mean depth through the cells follows a mesh line."""

# Constraints and factors (`_method/`, `_linalg/`)

ENERGY_SHIFTS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-3, 4e-3, 0.016, 0.064, 0.25, 2.0, 64.0)
"""Multiples of the diagonal, of which the first that makes a subdomain's matrix definite is added.

This spares the eigenproblem all decisions about rank. The first covers rounding in a floating
subdomain, the next few a stiff inclusion's, and the rest a tangent whose compressed subdomain would
rather turn, or a coarse unknown whose energy is all rounding.
"""
INDEFINITE_SHIFT = 1e-5
"""Rounding alone calls for a smaller one of those, even at a contrast of 1e9."""
BLOCK_SHIFT = 1e-12
"""Added to S alone, so that a mode that costs nothing in S and in T has a large eigenvalue."""
MECHANISM = 1e9
"""A larger eigenvalue belongs to a rigid body mode, which is constrained whatever τ is."""
BISECTIONS, BISECTIONS_ON_SHOW = 21, 31
"""They give an eigenvalue five digits, or eight for the report."""
SMALLEST_EIGENVALUE = 1e-18
"""Relative to the norm, a lower eigenvalue is rounding, and comes out as about this."""
BELOW_EIGENVALUE = 1e-14
"""Inverse iteration aims this far below an eigenvalue, so that it favours none of a cluster."""
NOVELTY, LEAST_NOVELTY = 0.5, 1e-14
"""A part of an eigenvector becomes a constraint if this share is new; the first, if any is."""
COSTLY_EIGENPROBLEM, NOVELTY_DECAY = 150, 8
"""A larger eigenproblem costs more than spare constraints, so each round asks for less novelty."""
NEGLIGIBLE_STIFFNESS = 1e-12
"""A subdomain with less than this share of an unknown's stiffness has none, but for rounding."""
SINGULAR_AMPLIFICATION = 1e13
"""A local problem that amplifies a load by more, relative to its diagonal, needs another corner."""
PIVOT_GROWTH = 1e5
"""Static pivoting bounds the growth by this. It then costs about an iteration, rounding none."""
SAFE_PIVOT, SIGNLESS_PIVOT, ZERO_PIVOT = 100, 1e-11, 1e-17
"""A pivot with this margin needs no look at its row. One that is this small beside its row is
rounding, and has no sign. One of exactly 0, in an empty row, becomes this."""
SURROGATE_GROWTH = 10.0
"""A surrogate need not be exact, and must not be much stiffer than the matrix."""
SURROGATE_SHIFT = 1e-12
"""It keeps rounding from giving a rigid body mode a negative pivot."""
SURROGATE_COUPLING = 0.3
"""As a share of τ − 1, it lets an ordinary coupling add too little to call for a constraint."""
STIFFEST_COUPLING = 1e6
"""One mode of another field adds at most this, relative to the diagonal, which keeps digits."""
ONE_RANK_COARSE = 50_000
"""PETSc solves a coarse problem up to this size on one rank. That takes fewer messages, and gives
the same bits in every run, which parallel MUMPS does not."""

# Threads and memory (`_core/`, `_method/waves.py`, `_linalg/dense.py`)

LEAST_WORK = 600_000
"""A part of a loop must touch this many entries of memory to be worth waking a thread for."""
FIRST_PARTS, PARTS_PER_THREAD = 0.7, 16
"""Threads take this share of what is left at a time, down to so many parts, and end together."""
WAVE_ENTRIES = 400_000
"""Schur complements with this many entries stay in the last-level cache, and are worth a call."""
POOL_PIECE = 1 << 18
"""Their pool is given back in pieces of this many entries, each worth a system call."""
ARENA_SLACK = 1.15
"""An arena may fill this much more than its rows before compacting pays."""
MAPPED_FROM, MAPPED_UP_TO = 1 << 20, 1 << 29
"""Arrays of these bytes get pages of their own. Smaller ones gain nothing; larger ones gain from
NumPy's huge pages."""
BYTES_PER_COPIED_ENTRY, BYTES_PER_FACET = 30, 100
"""At most, PETSc needs the first to copy a matrix, and DOLFINx the second for a cell's facet."""
WORK_PER_ROW = 100
"""A set-up touches about this many entries for each row, which bounds the threads worth having."""
WORK_PER_ENTRY, BATCH_ENTRIES = 8, 1 << 19
"""An entry of a facet's matrix costs as much as touching the first. A batch stays in the cache."""
BLOCK_LOADS = 24
"""So many loads at once keep a sweep from waiting for memory, and a front's rows in the cache."""
PRODUCT_DEPTH, PRODUCT_WIDTH = 96, 240
"""This part of a product's right factor stays in the second-level cache."""
