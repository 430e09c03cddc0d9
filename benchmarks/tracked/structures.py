"""Reductions of 3-D parts. The ratio and the error are NaN without scikit-sparse."""

from .field import from_checkout

CASES = ["bracket", "housing", "block", "mounted", "grillage", "tet_bracket", "coated"]


class Structures:
    """Both sides of a ratio are from one run."""

    params, param_names = CASES, ["model"]

    def setup_cache(self):
        report, figures = from_checkout("reports.structures"), {}
        for name in CASES:
            both = report.compare(name, repeats=1)
            figures[name] = both.ours.seconds, both.time_ratio, both.size, both.error
        return figures

    setup_cache.timeout = 3600

    def track_seconds(self, figures, name):
        return figures[name][0]

    def track_time_ratio(self, figures, name):
        return figures[name][1]

    def track_coordinates(self, figures, name):
        return figures[name][2]

    def track_error(self, figures, name):
        return figures[name][3]

    track_seconds.unit, track_time_ratio.unit = "seconds", "time over the peer's"
    track_coordinates.unit, track_error.unit = "coordinates", "of the gain at each frequency"
