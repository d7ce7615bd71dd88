"""The constants that decide what fires. They were chosen on the tuning sets of the benchmarks."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Every constant that trades false alerts against missed faults.

    A *score* is evidence over its limit, so 1 is at the limit. An *effect* is a share of the records. A
    *misfit* is the effect by which a reference fails to predict a window, beyond chance.

    To try other values, give an `Assessor` a changed copy: `replace(TUNING, quarantine_windows=1)`.
    """

    # What a baseline learns from

    # In windows: how long the pool and the cells' noise take to fade, and how far back the limits look.
    pool_memory: int = 16
    noise_memory: int = 30
    history_windows: int = 56
    # It is `learning` until it has learned from this many windows.
    windows_needed: int = 5
    # A calm window is learned from only after this many more are calm, since a fault may have begun in it.
    quarantine_windows: int = 2
    # A calm window with a higher score is borderline: it may be a fault that is too slight to fire.
    borderline_score: float = 0.5
    # So many borderline windows in a row are passed over. Any more are slow drift, and are learned from.
    borderline_windows: int = 4
    # An alert that starts below this score suggests that the limits are too low, and so widens them.
    marginal_score: float = 1.5
    # While it is learning, it takes this many alerts for faults. Later ones widen the limits.
    early_alerts: int = 2
    # While it is learning, the data may jump this often during an alert before the alert is withdrawn.
    jumps: int = 1
    # Afterwards, so many gross changes during an alert are a further fault and its repair. More are noise.
    further_changes: int = 2
    # An alert from the time of learning ends once it has lasted this many times as long as the calm before.
    outweighing: int = 7
    # A second start takes over if the first windows made the cells seem this many times noisier.
    second_start_gain: float = 3

    # Drift during an alert

    # The effect has crept up if it has risen by this many of its largest steps ...
    drift_steps: float = 2
    # ... and no step was larger than this for each day, or than the misfit of a calm window can be.
    daily_drift: float = 0.04
    # The pool then has this short a memory, for so many windows.
    drifting_memory: int = 4
    drifting_windows: int = 120

    # Limits

    # A statistic's learned limit is a multiple of this quantile of its history.
    limit_quantile: float = 0.9
    # After n windows, learned limits are wider by the root of 1 + this / n. A short history may be lucky.
    short_history: float = 9
    # The score that an alert needs while the baseline is learning, or before its window has closed.
    gross_score: float = 2
    # Real data takes small lasting steps. A change of just the minimum effect needs this many times the
    # evidence, and one of this many times the minimum effect needs no more than the limit.
    small_effect_penalty: float = 2.5
    # The standard errors that independent records pass about once in 100,000 windows.
    rare_errors: float = 4.3
    # The share of a running sum of residuals that carries over to the next window.
    carry: float = 0.6
    # Once it has learned, one window raises a cell's noise no more than this many squared errors would.
    max_squared_error: float = 16

    # Choosing a reference

    # A stand-in for the expected reference is used only if its misfit is this many times smaller.
    stand_in_gain: float = 2
    # A change began inside the reference window if the window before that is this many times the minimum
    # effect away from the present one, and the reference is at most this share of that distance away.
    onset_nearness: float = 0.8
    onset_effect: float = 1.5

    # Rhythms

    # A misfit that is not worth a regime: this much, and this many over the root of the window's records.
    trifling_misfit: float = 0.02
    chance_misfit: float = 1.5
    # A regime fits a window if its misfit is under this many times that of a usual window ...
    regime_fit: float = 3
    # ... and under this share of the baseline's.
    regime_gain: float = 0.8
    # How many visits a regime's pool takes to fade.
    regime_memory: int = 5

    # The table of a `columns` monitor

    # While the baseline is learning, only these effects fire.
    gross_pattern: float = 0.1
    gross_strength: float = 0.15
    # How many times its quantile each statistic's learned limit is. `signals.table.statistics` has them.
    all_cells_factor: float = 2.25
    one_cell_factor: float = 2.25
    loosening_factor: float = 3
    tightening_factor: float = 4
    swap_factor: float = 2
    reroute_factor: float = 2
    missing_factor: float = 1.5
    running_value_factor: float = 1.75
    running_swap_factor: float = 1.5
    all_strata_factor: float = 2.5
    strength_factor: float = 3
    # The standard errors that the strength of a tie, and the best of many pairings, must pass.
    strength_errors: float = 4.4
    pairing_errors: float = 4.8
    # A cell's own noise counts for as much as the table's once it has been seen in this many windows.
    cell_shrinkage: float = 6
    # Residuals are evidence of a swap only from this share of what the swap would give.
    swap_size: float = 0.45
    # A running statistic counts only up to this many times the present window's own evidence.
    carried_evidence: float = 2.5
    # A value is rerouted if its share with one partner grows this many times. Traffic mix does less.
    reroute_surge: float = 10

    # The fields of a `fields` monitor

    # No field's limit is under this many standard errors ...
    field_errors: float = 6.5
    # ... or this many times its own quantile ...
    field_factor: float = 1.5
    # ... or this many times what the highest evidence of all fields usually is.
    shared_factor: float = 1.3
    # Whatever its weight, no cell fires unless independent records would give so large a move in any cell of
    # only this share of the windows.
    chance_share: float = 1e-3
    # A share is nothing beside one that it is less than this part of. Such a move counts this many times.
    nothing_share: float = 0.03
    total_weight: float = 1.6
    # Any other move counts in full from this far on the arcsine scale, and in proportion below that.
    far_angle: float = 0.6
    # Numbers slide from one bin into the next, so a cell of a bin between the tails has this weight.
    bin_weight: float = 0.7
    # The category of all rare text is the sum of many values, and so is steadier than its field.
    rare_text_weight: float = 1.4
    # A move counts in full from this many times the minimum effect on.
    plain_effect: float = 2
    # Two values may be swapped if their cells are this many standard errors out, and are if exchanging them
    # leaves no more than this share of that.
    swap_errors: float = 6
    left_by_a_swap: float = 0.3
    # A window holds a burst if even this quantile of its pairs has a larger mean squared error than this,
    # which is what independent records give. Its errors are then widened to match, up to so many times.
    calm_pairs: float = 1 / 3
    calm_pair_square: float = 0.85
    max_burst_scale: float = 2
    # The weight of a tie that is wholly lost. It falls with the square of the part that is lost.
    tie_weight: float = 1.6
    # Without a learned baseline, this many standard errors of each cell of a tie are put down to chance.
    tie_luck: float = 1.5
    # The noise is too unsure to learn limits with until it is known from this many windows.
    unsure_windows: int = 3
    # While it is learning, a field fires only if it goes missing or a change moves this share of the records.
    vast_share: float = 0.25
    # A window this near to the limit for independent records is worth a regime.
    regime_nearness: float = 0.9
    # The most groups of cells whose noise is learned.
    noise_groups: int = 32_768

    # Volume and repeats

    # Beyond chance, a count is taken to vary by at least this share.
    volume_error: float = 0.07
    volume_errors: float = 5
    volume_factor: float = 3
    repeats_errors: float = 4.5
    repeats_factor: float = 2
    # A monitor has stopped counting once the share of the records that it counts has fallen by this part.
    uncounted_fall: float = 0.95

    # Gross changes, which fire while a `fields` monitor is learning, and before their window closes

    gross_field: float = 0.04
    gross_volume: float = 0.6
    # The start of an open window is judged whenever it has this many more records, and this many for
    # each field, since the cost grows with the square of the fields.
    early_records: int = 250
    early_records_per_field: int = 25
    # The baseline of those short stretches remembers this many times more of them than of whole windows.
    early_memory: int = 4

    @property
    def windows_to_learn(self) -> int:
        """How long a monitor is `learning`.

        Its first window has no reference, and its last is in quarantine.
        """
        return self.windows_needed + 2


TUNING = Tuning()
