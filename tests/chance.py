"""Claims that depend on the seed. What must always hold is asserted inside the trial, and so for every seed tried."""

_MAJORITY = 4  # of seven: a claim that holds nine times in ten fails this once in 370, and one of a third passes 17%
_MOST_SEEDS = 40


def usually(trial):
    """Whether `trial(seed)` is true for most seeds."""
    outcomes = []
    while max(outcomes.count(True), outcomes.count(False)) < _MAJORITY:
        outcomes.append(bool(trial(len(outcomes))))
    return outcomes[-1]


def first_case(trial):
    """The first result that is not None, for a situation that only some seeds bring about."""
    for seed in range(_MOST_SEEDS):
        if (case := trial(seed)) is not None:
            return case
    raise AssertionError(f"none of {_MOST_SEEDS} seeds brought it about")
