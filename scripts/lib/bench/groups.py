"""Which cases are measured together."""

from .rows import AnyCase, Row


def groups(rows: list[Row], cases: list[AnyCase]) -> list[list[AnyCase]]:
    """The cases that targets connect, in order. A row's others join its first target."""
    links = [(each.over, case) for row in rows for each in row.targets for case in each.cases]
    links += [
        (row.targets[0].over, other) for row in rows for other in row.others if other in cases
    ]
    connected = {case: {case} for case in cases}
    for one, other in links:
        merged = connected[one] | connected[other]
        connected |= dict.fromkeys(merged, merged)
    ordered = (tuple(each for each in cases if each in connected[case]) for case in cases)
    return [list(group) for group in dict.fromkeys(ordered)]
