"""The settings of the algorithms that a test or a benchmark changes.

No value here can make an answer wrong, so tests may set any of them to force a path.
All other numbers are constants beside their code. Costs are in the seconds of the cost
model, and violations are relative to a limit's scale.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Pass one to ``solve`` or ``frontier`` as the private keyword ``_tuning``."""

    #: Whether hand-written forms become limits, and defined variables are substituted.
    presolves: bool = True

    # The controller.

    #: The strategies that may take over from cuts. Ties go to the first.
    strategies: tuple[str, ...] = (
        "Newton steps",
        "cone steps",
        "interior point",
        "wide band",
        "proximal steps",
    )
    #: A strategy stays until it has cost this multiple of its estimate,
    overrun_factor: float = 3.0
    #: and at least this much.
    min_strategy_cost: float = 5e-3
    #: After that it may spend this share of the estimate of any other.
    trial_share: float = 1.0
    #: A strategy that was dropped counts as this multiple of the work at stake then.
    retry_factor: float = 8.0
    #: Cuts are not even tried if so many rounds would cost more than another strategy.
    min_cut_rounds: float = 2.0
    #: A limit is in play while one of its cuts was slack in fewer solves than this.
    in_play_idle_solves: int = 4

    # Solving again.

    #: Whether a solve starts with the cuts of the last one.
    keeps_cuts: bool = True
    #: Whether limits that needed a band get one again without trying cuts.
    skips_slow_cuts: bool = True
    #: A tail is *steady* if under this share of it was new in the last solve.
    steady_tail_share: float = 0.015
    #: A frontier checks its points in batches if a pass costs more than this.
    min_batched_pass_cost: float = 3e-3

    # Separation.

    #: A matrix in memory gets a working set from this size on.
    min_working_set_cells: float = 2**18
    #: Each pass adds so many scenarios to it, on top of the worst tails.
    working_set_extra_scenarios: int = 200
    #: Whether it starts with the tail of equal positions, where that is known.
    primes_working_set: bool = True
    #: From this size on, a cut is the last one plus the rows whose weight changed,
    min_incremental_cut_cells: float = 2**18
    #: and from this one, a product reads only the columns that moved.
    min_incremental_product_cells: float = 2**19
    #: A cut with more rows stores the point that it was made at, not its weights.
    max_stored_cut_rows: float = 2**17
    #: Whether cuts are made at the iterates' running average (in-out separation).
    cuts_at_average: bool = True

    # Bands.

    #: The ranks on each side of a threshold that get a hinge, beyond those expected.
    band_margin: int = 10
    #: A round admits a hinge per position, or a quarter of the band, or so many.
    min_admitted_hinges: int = 100
    #: Whether the master gets a starting basis with its band.
    suggests_basis: bool = True
    #: Cone steps need a tail of so many losses for each free position.
    min_tail_per_position: float = 5.0

    # The interior-point method. An iterate's *error* is its relative duality gap, plus
    # what its residuals could add to that.

    #: It needs room for so many dense copies of a drawdown's matrix.
    drawdown_copies: float = 3.0
    #: The fewest dense unknowns for which Cholesky's factors pay.
    min_cholesky_unknowns: int = 150
    #: Eliminating fewer sparse unknowns costs more than it saves.
    min_eliminated_unknowns: float = 60
    max_interior_iterations: int = 150
    #: The most centrality correctors. They may cost this share of a factorisation.
    max_correctors: int = 3
    corrector_share: float = 0.3
    #: Until the relative gap has been this small, a step may go past a few hinges.
    min_held_back_gap: float = 1e-3
    #: The cost of exceeding a limit, which a sample may be unable to meet.
    elastic_price: float = 1e4
    #: The error at which it ends.
    fine_accuracy: float = 1e-9
    #: Down to this relative gap, the hinges' rows are held in single precision.
    single_precision_gap: float = 1e-4
    #: The most samples of the scenarios that are solved first.
    max_samples: int = 12
    #: The iterations between two checkpoints cost so many checkpoints.
    work_per_checkpoint: float = 3.0
    #: So many ranks are added to the bands, since they cost less than the overhead.
    spare_ranks: int = 400
    #: Bands narrow only to save this share of the work.
    min_saved_share: float = 0.2
    #: So many columns are freed on top of those that have a reason to move.
    extra_free_columns: int = 30
    #: A row or a column with more entries is shared, and joins no position group.
    max_group_entries: int = 12

    # Integers.

    #: Whether a dive, and our own branch and cut, come before the solver's search.
    dives: bool = True
    branches: bool = True
    #: From so many convex terms on, the relaxation goes to a conic solver.
    min_conic_terms: float = 50
    #: A dive solves subproblems if the relaxation cost this much, and else the master.
    min_narrowed_cost: float = 0.1
    #: A subproblem copies the columns of its positions if they are at most this share.
    max_narrowed_share: float = 0.6
    #: The improver may spend this share of the other work without finding a point.
    #: At 0 it never runs.
    improver_share: float = 0.07
    #: The solver's search gets broad bands, of so many tails and ranks on each side of
    #: the threshold.
    adds_broad_bands: bool = True
    broad_band_tails: int = 5
    broad_band_margin: int = 50
    #: Our tree may cost so many solves with those, in slices of at least this cost.
    tree_budget_in_solves: float = 3.0
    min_tree_slice: float = 0.02
    #: Whether the solver's first heuristics are switched off once there is a point.
    favours_proof: bool = True

    # Value-at-risk. These also decide how good a local optimum is.

    #: What the search may cost.
    var_budget: float = 1.5
    #: The solver chooses by binaries if at most so many scenarios are exempt.
    max_exempt_for_binaries: float = 30

    # The search for a conflict. It goes by the clock, because no cost is known for an
    # integer search. The solve has its status by then.

    #: It may take this multiple of the time of the solve, and at least so many seconds.
    conflict_time_in_solves: float = 2.0
    min_conflict_seconds: float = 0.25
    #: It goes on for up to so many seconds if it is on course to finish in them.
    max_conflict_seconds: float = 2.0
