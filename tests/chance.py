"""Claims that depend on the seed. What must always hold is asserted inside the trial, and so for every seed tried."""

# A sequential test. A claim that holds for four seeds in five fails it once in 1,000, and one that holds for a third of
# them passes it once in 16.
_LEAD_TO_PASS, _LAG_TO_FAIL = 4, 5
_MOST_SEEDS = 40


def usually(trial):
    """Whether `trial(seed)` is true for most seeds."""
    lead = 0
    for seed in range(_MOST_SEEDS):
        lead += 1 if trial(seed) else -1
        if lead in (_LEAD_TO_PASS, -_LAG_TO_FAIL):
            break
    return lead > 0


def first_case(trial):
    """The first result that is not None, for a situation that only some seeds bring about."""
    for seed in range(_MOST_SEEDS):
        if (case := trial(seed)) is not None:
            return case
    raise AssertionError(f"none of {_MOST_SEEDS} seeds brought it about")
