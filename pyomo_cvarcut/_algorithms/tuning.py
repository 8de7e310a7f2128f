"""Every setting that decides how fast the engine is, in one table.

No value here can make an answer wrong, so tests may set any of them to force a path.
Tolerances that the guarantee rests on are not settings, and stand beside their checks.
Costs and work are in the seconds of :class:`CostModel`. Violations are relative to a
limit's scale, and distances between points are in scaled units.
"""

from dataclasses import dataclass, field, fields

from pyomo_cvarcut._backends.cost_model import CostModel


@dataclass(frozen=True)
class Tuning:
    """Pass one to ``solve`` or ``frontier`` as the private keyword ``_tuning``."""

    costs: CostModel = field(default_factory=CostModel)

    # The controller: refine/controller.py, ranking.py and turn.py.

    #: The strategies that may take over from cuts. Ties go to the first.
    strategies: tuple[str, ...] = (
        "cone steps",
        "interior point",
        "wide band",
        "reformulation",
        "proximal steps",
    )
    #: A strategy keeps its turn until it has cost this multiple of its estimate,
    overrun_factor: float = 3.0
    #: and at least this much.
    min_turn_cost: float = 5e-3
    #: After that it may spend this share of the estimate of any other,
    trial_share: float = 1.0
    #: but less of the reformulation's, which is what users would otherwise run.
    reformulation_trial_share: float = 0.3
    #: Its progress can end its turn once it has spent this share of that.
    min_trial_share: float = 0.03
    #: A strategy that was dropped counts as this multiple of the work at stake then.
    retry_factor: float = 8.0
    #: A start may cost this share of the next strategies, were all positions to move.
    fallback_share: float = 1.0
    #: The rounds over which progress is measured, and between fresh estimates.
    pace_window: int = 6
    #: Until then, cuts are taken to need so many rounds per root of the moving columns.
    cut_rounds_per_root: float = 1.0
    #: Cuts are not even tried if so many rounds would cost more than another strategy.
    min_cut_rounds: float = 2.0
    #: Convergence slows down, so the rest takes this much longer than its rate says.
    slowdown_factor: float = 2.0
    #: A violation that jumps by this factor comes from new scenarios, and is no trend.
    setback_factor: float = 100.0
    #: With a violation under so many tolerances, the rate is too uneven to go by.
    nearly_done_in_tolerances: float = 100.0
    #: A limit is in play while one of its cuts was slack in fewer solves than this.
    in_play_idle_solves: int = 4

    # Before the search: _solving/presolve/.

    #: Whether hand-written forms become limits, and defined variables are substituted.
    presolves: bool = True

    # Solving again: warm_start.py, and _analysis/shortlist.py for frontiers.

    #: Whether a solve takes over the solver of the last one, and its cuts.
    keeps_solver: bool = True
    keeps_cuts: bool = True
    #: Whether limits that needed a band get one again without trying cuts.
    skips_slow_cuts: bool = True
    #: Up to so many columns, that needs no round first to show which of them move.
    max_columns_without_round: int = 60
    #: The violation that the last optimum is taken to stand for.
    warm_start_violation: float = 0.1
    #: But if under this share of each tail was new in the last solve, a band around
    #: that optimum is taken to fit. From a basis, it costs so many solves from cold,
    #: and so much on top for the risk that it does not.
    steady_tail_share: float = 0.015
    steady_band_solves: float = 0.35
    steady_band_risk: float = 1e-2
    #: A frontier checks its points in batches if a pass costs more than this.
    min_batched_pass_cost: float = 3e-3
    #: The points of the first batch, and the factor by which batches grow.
    first_batch: int = 4
    batch_growth: int = 4
    #: Batches end once so many more points have failed than have passed.
    max_net_batch_failures: int = 2

    # Separation: separation/, and the pool of cuts in master/master.py.

    #: A matrix in memory gets a working set from this size on.
    min_working_set_cells: float = 2**18
    #: Each pass adds the worst so many tails to it, and so many scenarios on top.
    working_set_tails: float = 2.0
    working_set_extra_scenarios: int = 200
    #: Whether it starts with the tail of equal positions, where that is known.
    primes_working_set: bool = True
    #: A pass renews it unasked once rounds on it have cost so many passes.
    passes_before_renewal: float = 8.0
    #: From this size on, a cut is the last one plus the rows whose weight changed,
    min_incremental_cut_cells: float = 2**18
    #: and from this one, a product reads only the columns that moved.
    min_incremental_product_cells: float = 2**22
    #: A cut with more rows stores the point that it was made at, not its weights.
    max_stored_cut_rows: float = 2**17
    #: The weight of the newest iterate in the running average.
    average_weight: float = 0.25
    #: Whether cuts are made at that average (in-out separation).
    cuts_at_average: bool = True
    #: Cuts are dropped once they were slack in so many solves, so many at a time.
    max_idle_solves: float = 15
    min_dropped_cuts: int = 4

    # Bands: master/band.py, and refine/bands.py and wide_band.py.

    #: A band has a flag for each level and scenario, up to so many.
    max_band_flags: float = 5e7
    #: With more levels a limit counts as smooth, and rough solves merge them to this.
    max_levels: int = 8
    #: The ranks on each side of a threshold that get a hinge, beyond those expected.
    band_margin: int = 10
    #: Losses this close to a threshold, relative to the tail's spread, tie with it.
    tie_width: float = 1e-5
    #: A round admits a hinge per position, or a quarter of the band, or so many.
    min_admitted_hinges: int = 100
    #: The most entries of a master that is solved from cold, the bytes that the solver
    #: holds for each, and how many it may have whatever the working memory.
    max_master_entries: float = 2e7
    bytes_per_master_entry: float = 50.0
    min_master_entries: float = 1e5
    #: With its widening, a wide band takes so many solves from cold, and passes.
    wide_band_solves: float = 1.6
    wide_band_passes: float = 6.0
    #: On a solver that starts afresh in each round, it takes so many.
    cold_band_solves: float = 4.0
    #: From afar, a solve takes so many times its pivots on top if all positions move.
    extra_pivots_if_all_move: float = 3.0
    #: Whether the master gets a starting basis with its band.
    suggests_basis: bool = True

    # The interior-point method: interior/ and refine/interior_point.py. An iterate's
    # *error* is its relative duality gap, plus what its residuals could add to that.

    #: A solve takes about so many iterations, or so many with a quadratic, and so many
    #: checkpoints.
    usual_iterations: float = 35.0
    curved_iterations: float = 20.0
    usual_checkpoints: float = 10.0
    #: Its estimate is raised by this factor because it can fail, and by at least the
    #: second on several sparse limits, where it is slow and bands are not.
    interior_margin: float = 1.7
    sparse_interior_margin: float = 3.0
    #: The bytes that it needs for each cell of its rows, and copies of a drawdown's.
    bytes_per_interior_cell: float = 12.0
    drawdown_copies: float = 3.0
    #: The most unknowns of the dense part of the Newton system, and the fewest for
    #: which Cholesky's factors pay.
    max_dense_unknowns: int = 4000
    min_cholesky_unknowns: int = 150
    #: One run needs at least so many iterations, and gets at most so many.
    min_interior_iterations: int = 20
    max_interior_iterations: int = 150
    #: The most centrality correctors. They may cost this share of a factorisation.
    max_correctors: int = 3
    corrector_share: float = 0.3
    #: The least and the most of the way to the boundary that a step goes.
    min_step_share: float = 0.9
    max_step_share: float = 0.9995
    #: Until the relative gap has been this small, a step may go past so many slacks and
    #: duals for each hinge.
    min_held_back_gap: float = 1e-3
    held_back_slacks: float = 0.002
    held_back_duals: float = 0.01
    #: Added to the Newton system's diagonal.
    regularisation: float = 1e-12
    #: The cost of exceeding a limit, which a sample may be unable to meet.
    elastic_price: float = 1e4
    #: The errors at which the iterates count as settled, a sample is solved, steps are
    #: refined, and the method ends.
    settled_error: float = 0.1
    sample_accuracy: float = 2e-2
    refined_error: float = 1e-5
    fine_accuracy: float = 1e-9
    #: Down to this relative gap, the hinges' rows are held in single precision.
    single_precision_gap: float = 1e-4
    #: Each sample has one in so many of the next one's scenarios. The most samples, and
    #: the losses that the tail of one needs, plus so many for each free position.
    thinning_factor: int = 4
    max_samples: int = 12
    min_sample_tail: float = 300.0
    sample_tail_per_position: float = 1.0
    #: A start with at most this violation is better than the optimum of a sample.
    close_violation: float = 1e-2
    #: The factor by which the box around unbounded positions may grow.
    max_trust_radius: float = 100.0
    #: The iterations between two checkpoints cost so many. The most checkpoints.
    work_per_checkpoint: float = 3.0
    max_checkpoints: int = 150
    #: So many ranks, of at most so many cells, are added to the bands, since they cost
    #: less than the overhead.
    spare_ranks: int = 400
    spare_cells: int = 80_000
    #: With a quadratic, only so many scenarios tie for each free position.
    curved_ties: float = 0.3
    #: A band follows iterates that misplace this share of its size. At the second share
    #: of all bands, the run starts again on ones that are wider by the factor.
    min_followed_share: float = 0.02
    max_misplaced_share: float = 0.25
    run_off_growth: int = 4
    #: Before the iterates have settled, the method goes back only for risk that the
    #: bands hid and that costs more than this share of the duality gap.
    max_hidden_share: float = 0.5
    #: The distance left is taken to shrink at least by this factor between checkpoints.
    slowest_rate: float = 0.7
    #: A band takes in what would cross within this multiple of that distance, and keeps
    #: what lies within the second. It narrows only to save this share of the work.
    band_lookahead: float = 1.5
    band_reach: float = 3.0
    min_saved_share: float = 0.2
    #: A held column is freed for this gain per unit. If more than this share of the
    #: free ones would join, the run starts again.
    min_gain: float = 1e-9
    max_joining_share: float = 0.2
    #: Before the iterates have settled, it does so only if the gains add up to so many
    #: duality gaps, or beyond this violation if this share of the held ones would gain.
    sure_gain_in_gaps: float = 5.0
    wild_violation: float = 0.5
    wild_gainer_share: float = 0.3
    #: Below this share of non-zeros, sparse products beat dense ones.
    max_sparse_density: float = 0.015
    #: An unknown with more neighbours is not eliminated, since that would join them.
    max_eliminated_neighbours: int = 40
    #: Eliminating fewer sparse unknowns costs more than it saves.
    min_eliminated_unknowns: float = 60
    #: A column moves if it is this share of its range from its bound or its average.
    min_move: float = 1e-3
    #: For each that moves, so many more are expected to. Fewer from a close start.
    spare_columns: float = 0.5
    close_spare_columns: float = 0.1
    #: So many columns are freed on top of those that have a reason to move.
    extra_free_columns: int = 30
    #: A row or a column with more entries is shared, and joins no position group.
    max_group_entries: int = 12
    #: How far a position is pushed to price its group.
    group_push: float = 1e-4

    # Cone steps: refine/cone_steps.py.

    #: They need a tail of so many losses for each free position,
    min_tail_per_position: float = 5.0
    #: and at most so many positions off their bounds.
    max_cone_positions: int = 50
    #: The usual and the most steps, and the accuracy of each.
    usual_cone_steps: float = 4.0
    max_cone_steps: int = 12
    cone_accuracy: float = 1e-5
    #: A *swap* is a scenario that joins the tail. Steps end at so many per position,
    #: and fail if one has more than this share of the last one's.
    settled_swaps_per_position: float = 2.0
    max_swap_ratio: float = 0.8

    # Proximal steps: refine/proximal.py and proximal_bundle.py.

    #: A smooth risk takes so many, and one with kinks so many more per free position.
    usual_proximal_steps: float = 12.0
    proximal_steps_per_position: float = 2.0
    #: The bundle starts with the master's cuts that were slack in fewer solves than
    #: this, and drops a cut that had no dual in as many steps.
    bundle_idle_steps: int = 5
    #: A limit with less room than this gives a cut even where it holds.
    near_limit_room: float = 0.05
    #: Steps aim this share of the tolerance beyond each limit, and a limit that is a
    #: variable ends this far below its risk. So their points can beat the bound.
    step_easing: float = 0.5
    final_easing: float = 0.9
    proximal_accuracy: float = 1e-11
    #: A Hessian is fitted anew once the positions have moved by this share.
    hessian_refit_distance: float = 0.02
    #: Steps have converged once curvature adds under so many tolerances to a risk,
    settled_curvature: float = 1e-6
    #: or once so many in a row have changed the gap by less than this share.
    max_stale_steps: int = 6
    min_gap_change: float = 1e-3
    #: Then each probe towards the master's point goes further by this factor, and
    #: one in so many is at that point.
    probe_growth: float = 1.6
    probes_per_cycle: int = 10

    # Integers: integers/.

    #: Whether a dive, and our own branch and cut, come before the solver's search.
    dives: bool = True
    branches: bool = True
    #: A step of a dive fixes at most this share of the fractional integers, and takes
    #: at most so many rounds, since its point only has to put them in order.
    dive_share: float = 1 / 3
    max_dive_rounds: int = 25
    #: At a fractional point, a smaller violation would hardly move the bound.
    negligible_violation: float = 1e-3
    #: A dive copies the columns of the open positions if they are at most this share,
    max_narrowed_share: float = 0.6
    #: and a solve with broad bands costs this much. Cheaper bands are soon widened.
    min_narrowed_cost: float = 0.1
    #: A repair may cost this much.
    max_repair_cost: float = 1.0
    #: A column that has moved is tabu for between so many moves.
    min_tabu_moves: int = 4
    max_tabu_moves: int = 12
    #: Room under a limit counts for this share less than its price, and an excess for
    #: this share more. That surcharge grows by the factor with each move.
    repair_surcharge: float = 0.15
    surcharge_growth: float = 1.5
    #: The solver's search gets broad bands, of so many tails and ranks on each side of
    #: the threshold, unless a solve with them costs more than this.
    adds_broad_bands: bool = True
    broad_band_tails: int = 5
    broad_band_margin: int = 50
    max_broad_band_cost: float = 7.0
    #: Our tree may cost so many such solves whatever it gains, and more in proportion
    #: where one costs more than this, since the solver's own cuts then grow dense.
    tree_budget_in_solves: float = 3.0
    light_band_cost: float = 0.08
    #: It runs in slices of at least this cost, and beyond its budget for as long as
    #: each leaves at most this share of the gap.
    min_tree_slice: float = 0.02
    max_gap_left: float = 0.75
    #: Whether the solver's first heuristics are switched off once there is a point.
    favours_proof: bool = True
    #: A point of the solver's with this violation ends its search, to add hinges.
    restart_violation: float = 1e-4

    # Value-at-risk: quantiles/. These also decide how good a local optimum is.

    #: The search may cost this much, or this multiple of what its starts did.
    quantile_budget: float = 1.5
    quantile_budget_in_starts: float = 2.0
    #: Halving may cost this much, or as much as the starts before it. A bound, this.
    halving_budget: float = 0.25
    quantile_bound_budget: float = 0.3
    #: The tolerance of the solves that give starts. Only the order of losses counts.
    start_tolerance: float = 1e-3
    #: CVaR limits are raised until each quantile is this close, at most so often.
    raised_limit_accuracy: float = 2e-3
    max_limit_raises: int = 8
    max_halvings: int = 5
    #: The most groups of scenarios for a bound.
    max_bound_groups: int = 100
    #: Candidates reach so many ranks above the quantile. Below, there are so many,
    #: and so many more per position, up to the last.
    candidates_above: int = 100
    candidates_below: int = 40
    candidates_below_per_position: float = 1.5
    max_candidates_below: int = 600
    #: The solver chooses by binaries up to so many scenarios let go, binaries and
    #: entries. It gets so many nodes or, if those cannot be limited, so few binaries.
    max_let_go_for_binaries: float = 30
    max_binaries: int = 300
    max_binary_entries: int = 6000
    max_binary_nodes: int = 300
    max_binaries_without_node_limit: int = 30
    #: An exchange moves up to this share of the scenarios let go, or up to so many.
    exchange_share: float = 0.05
    exchange_count: int = 3
    #: The spread of the log-normal noise on the scores that choose them, and the share
    #: of exchanges that choose almost at random.
    exchange_noise: float = 1.0
    random_exchange_share: float = 0.3
    #: A walk goes on from a worse choice that is within about this share of the best.
    walk_detour: float = 2e-3
    #: The exchanges within one window, and within one after a perturbation.
    exchanges_per_window: int = 50
    exchanges_after_perturbation: int = 8
    #: The search ends after so many perturbations without gain. It walks on from those
    #: that lead to within this share of the best.
    max_idle_perturbations: int = 40
    perturbation_reach: float = 0.03
    #: Where all losses tie, the search goes on from this share of the most exposure,
    #: which is estimated from at most so many rows.
    min_exposure_share: float = 0.02
    exposure_sample_rows: int = 2000

    # The search for a conflict: conflict/time_budget.py. These go by the clock, because
    # no cost is known for an integer search. The solve has its status by then.

    #: It may take this multiple of the time of the solve, and at least so many seconds.
    conflict_time_in_solves: float = 2.0
    min_conflict_seconds: float = 0.25
    #: It goes on for up to so many seconds if it would finish in them, at this multiple
    #: of its pace so far. The first trials decide the fewest members.
    max_conflict_seconds: float = 2.0
    conflict_speed_up: float = 2.0

    def __post_init__(self) -> None:
        for setting in fields(self):
            value = getattr(self, setting.name)
            if isinstance(value, int | float) and not value >= 0:
                raise ValueError(f"{setting.name} is {value}; expected at least 0.")
