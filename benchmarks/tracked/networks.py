"""Reductions of packages and circuits. The ratio to the peer is NaN without scikit-sparse."""

from .field import from_checkout

CASES = ["package", "package_96", "supply", "supply_128"]


class Networks:
    """Both sides of a ratio are from one run."""

    params, param_names = CASES, ["model"]

    def setup_cache(self):
        report, figures = from_checkout("reports.networks"), {}
        for name in CASES:
            both = report.compare(name, repeats=1)
            figures[name] = both.ours.seconds, both.time_ratio, both.size, both.error
        return figures

    setup_cache.timeout = 3600

    def track_seconds(self, figures, name):
        return figures[name][0]

    def track_time_ratio(self, figures, name):
        return figures[name][1]

    def track_states(self, figures, name):
        return figures[name][2]

    def track_error(self, figures, name):
        return figures[name][3]

    track_seconds.unit, track_time_ratio.unit = "seconds", "time over the peer's"
    track_states.unit, track_error.unit = "states", "of the peak gain"


class Family:
    """The package over both film coefficients."""

    def setup_cache(self):
        family, fixed, error = from_checkout("reports.networks").compare_the_family()
        return family.seconds / fixed.seconds, error

    setup_cache.timeout = 3600

    def track_time_ratio(self, figures):
        return figures[0]

    def track_error(self, figures):
        return figures[1]

    track_time_ratio.unit, track_error.unit = "time over that of one pair", "of the peak gain"
