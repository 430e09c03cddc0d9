"""Factors and modes of 3-D parts. The ratios are NaN without scikit-sparse and python-mumps."""

from .field import from_checkout

CASES = [
    *("real bracket", "real block", "real tet_block", "real laplacian_3d", "real laplacian_2d"),
    *("complex bracket", "complex block", "complex tet_block"),
    *("modes_30 bracket", "modes_30 housing", "modes_30 block", "modes_30 mounted"),
    *("modes_30 grillage", "modes_30 tet_bracket", "modes_30 tet_block"),
    *("modes_300 bracket", "large bracket_550k"),
]


class Parts:
    """Each case is a task of the report and a model. Both sides of a ratio are from one run."""

    params, param_names = CASES, ["case"]

    def setup_cache(self):
        report, figures = from_checkout("reports.modes"), {}
        for case in CASES:
            task, model = case.split()
            both = report.compare(report.TASKS[task], model, repeats=1)
            figures[case] = both.ours.seconds, both.time_ratio, both.memory_ratio
        return figures

    setup_cache.timeout = 3600

    def track_seconds(self, figures, case):
        return figures[case][0]

    def track_time_ratio(self, figures, case):
        return figures[case][1]

    def track_memory_ratio(self, figures, case):
        return figures[case][2]

    track_seconds.unit = "seconds"
    track_time_ratio.unit, track_memory_ratio.unit = (
        "time over the peer's",
        "memory over the peer's",
    )
