"""What it takes to test each accelerator apart from the loop."""

from models import Book

from pyomo_cvarcut._algorithms.tuning import Tuning
from pyomo_cvarcut._reductions.scaling.reduction import Scaling
from pyomo_cvarcut._solve.reading.translation import Translation


def only(*strategies, **settings):
    """Cuts give way to these at once, whatever they cost."""
    return Tuning(strategies=strategies, trial_share=0, **settings)


def book_on(losses, bounds=(-0.5, 0.5), share=0.9, tails=None, gain=None):
    """The most expected profit, at a share of the risk of equal weights."""
    gain = -losses.mean(axis=0) if gain is None else gain
    book = Book(-losses, gain, 0.0, *bounds, tails or {0.05: 1.0})
    book.limit = share * book.risk().value(book.even)
    return book


def scaled_problem(model):
    translation = Translation(model, 1e-6)
    return Scaling(translation.guess).apply(translation.problem)


def risk_function(book):
    return scaled_problem(book.model()).limits[0].risk
