"""The steps of an estimator's `fit`, from reading the data to the result.

This is where the kind of fit is chosen, and where options that do not combine are refused.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from inspect import getfile
from numbers import Integral
from pathlib import Path
from types import FrameType

from sklearn import feature_selection
from tqdm.auto import tqdm

from sklearn_geee._columns.frames import is_dask
from sklearn_geee._columns.memory import check_memory, check_room
from sklearn_geee._core.correlation.base import Independence, WorkingCorrelation
from sklearn_geee._core.covariance import COVARIANCE_TYPES
from sklearn_geee._core.fit import Fitter, GEEEFitter
from sklearn_geee._core.panel import Panel
from sklearn_geee._core.panel_statistics import PanelStatistics
from sklearn_geee._core.result import Result
from sklearn_geee._core.solver.descent import Separation, separation_message
from sklearn_geee._core.specification import Specification
from sklearn_geee._dask.partitions import read_partitions
from sklearn_geee._dropout.schedule import DropoutSpecification
from sklearn_geee._dropout.weights import weigh_for_dropout
from sklearn_geee._elastic_net.fit import ElasticNetFitter, needs_elastic_net
from sklearn_geee._fixed_effects.absorption import AbsorptionPlan
from sklearn_geee._fixed_effects.fit import FixedEffectsFitter
from sklearn_geee._fixed_effects.problem import time_messages
from sklearn_geee._inference.optimal_weights import OptimalWeightsFitter
from sklearn_geee._input.dataset import Dataset, finish_reading, read_in_memory
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.roles import Arguments
from sklearn_geee._quantiles.chart import ChartFitter
from sklearn_geee._results.diagnostics import fit_context, warn_after_fit
from sklearn_geee._smooths.fit import SmoothFitter
from sklearn_geee._typing import ColumnNames
from sklearn_geee.exceptions import DataWarning, MissingGroupsWarning, callers, warn

_FEATURE_SELECTION_FOLDER = str(Path(feature_selection.__file__).parent)
_RFE_FILE = getfile(feature_selection.RFE)
_NO_GROUPS = """\
No groups reached fit, so each row is its own cluster and the {name} correlation has no effect.
  Directly: fit(X, y, groups=subject).
  In a Pipeline: fit(X, y, <step>__groups=subject).
  In cross_val_score, cross_validate or cross_val_predict, groups= goes to the splitter only: add \
params={{"groups": subject}}, or params={{"<step>__groups": subject}} for a Pipeline.
  Anywhere, GridSearchCV included: keep the id in X and set group_column="subject"; or call \
sklearn.set_config(enable_metadata_routing=True) and pass groups=subject to fit, or \
params={{"groups": subject}} to cross-validation."""
_ONE_ROW_EACH = (
    "Every group has one row, so the {name} correlation has no effect, and the standard errors "
    "allow for none. Give the subject alone as the group. With an index of subject and time, use "
    "group_column='subject' or index.get_level_values(0)."
)


@dataclass(frozen=True)
class FullSpecification(Specification):
    """The core's specification, with the options of the extensions."""

    dropout: DropoutSpecification | None = None
    absorption: AbsorptionPlan | None = None  # how the fixed effects are absorbed
    optimal: bool = False  # choose the τ weights that make the common terms most precise
    chart_levels: tuple[float, ...] = ()  # of a centile chart with smooths, in the place of `taus`
    verbose: bool = False


def read_dataset(
    reader: Reader, given: Arguments, n_expectiles: int, n_jobs: int | None, verbose: bool
) -> Dataset:
    """Read the training data, in memory or on Dask."""
    if is_dask(given.X):
        return finish_reading(Dataset(*read_partitions(reader, given, n_expectiles, verbose)))
    return finish_reading(read_in_memory(reader, given, n_expectiles, n_jobs))


def fit_one_model(dataset: Dataset, spec: FullSpecification, name: str) -> Result:
    """Fit `spec` and issue the warnings about the fit. `name` labels the progress bar."""
    with open_fitter(dataset, spec, name) as fitter:
        check_structure(spec.correlation, dataset, fitter)
        result = fitter.fit(spec).result
        if (plan := spec.absorption) is not None:
            for message in time_messages(plan, dataset.panel, spec, dataset.summary.has_time):
                warn(message, DataWarning)
    warn_after_fit(fit_context(dataset.reader, result))
    return result


@contextmanager
def open_fitter(dataset: Dataset, spec: FullSpecification, name: str) -> Iterator[Fitter]:
    """Yield the fitter for `spec`, with the panel held ready for its passes.

    If `spec` is verbose, a progress bar called `name` counts the passes. Separation inside the
    `with` block is reported as a ValueError that names the terms.
    """
    # Common coefficients make one system of all the expectiles, as large as their covariance.
    if (spec.alpha or spec.shared) and not needs_elastic_net(spec):
        is_joint = spec.wants_covariance or spec.shared
        check_memory(0, spec.n_terms, len(spec.taus) if is_joint else 1)
    elif spec.alpha:  # An elastic net has no covariance, and keeps a few vectors for each τ.
        what = f"{spec.n_terms:,} columns at {len(spec.taus):,} expectiles"
        check_room(48 * spec.n_terms * len(spec.taus), what, "Use fewer columns or fewer taus")
    with ExitStack() as stack:
        stack.enter_context(dataset.panel.in_use())
        if spec.verbose:
            dataset.panel.on_pass = stack.enter_context(tqdm(desc=name, unit=" passes")).update
        try:
            yield make_fitter(dataset.panel, spec)
        except Separation as error:
            raise ValueError(separation_message(error.terms, dataset.reader.names)) from None


def make_fitter(panel: Panel, spec: FullSpecification) -> Fitter:
    """Choose the kind of fit that `spec` needs, and return its fitter for this panel."""
    uses_gaps = spec.correlation.uses_time and spec.dropout is None  # dropout weights change them
    statistics = PanelStatistics(panel, uses_gaps=uses_gaps)
    dropout = None if spec.dropout is None else weigh_for_dropout(panel, statistics, spec.dropout)

    fitter: Fitter
    if spec.absorption is not None:
        fitter = FixedEffectsFitter(panel, statistics, spec, spec.absorption)
    elif spec.alpha and needs_elastic_net(spec):
        fitter = ElasticNetFitter(panel, statistics, spec)
    elif spec.penalized_terms:
        fitter = SmoothFitter(panel, statistics, spec)
    else:
        fitter = GEEEFitter(panel, statistics, spec)

    if dropout is not None:
        fitter.extensions = (dropout,)
    if spec.chart_levels:
        return ChartFitter(fitter, spec.chart_levels)
    return OptimalWeightsFitter(fitter) if spec.optimal else fitter


def check_structure(structure: WorkingCorrelation, dataset: Dataset, fitter: Fitter) -> None:
    """Check that the data has the groups and the times that a working correlation needs."""
    warn_without_groups(structure, dataset, fitter)
    check_times(structure, dataset)


def warn_without_groups(structure: WorkingCorrelation, dataset: Dataset, fitter: Fitter) -> None:
    """Warn if the correlation can have no effect, because every cluster has one row."""
    if fitter.statistics.max_size == 1 and not isinstance(structure, Independence):
        message = _ONE_ROW_EACH if dataset.summary.has_groups else _NO_GROUPS
        warn(message.format(name=structure.name), MissingGroupsWarning)


def check_times(structure: WorkingCorrelation, dataset: Dataset) -> None:
    """Raise if the correlation depends on time and a cluster has two rows at the same time."""
    if structure.uses_time and (repeat := dataset.summary.repeat):
        raise ValueError(
            f"The {structure.name} correlation needs distinct times within a group, but "
            f"{repeat}. Remove or average the repeats, or use correlation='exchangeable'."
        )


def check_options(
    spec: FullSpecification, dataset: Dataset, structures: Sequence[WorkingCorrelation]
) -> None:
    """Raise if options do not combine. `structures` are all the correlations to be fitted."""
    is_correlated = not all(isinstance(structure, Independence) for structure in structures)
    if spec.alpha and spec.l1_ratio and spec.variance == "loglinear":
        raise ValueError(
            "variance='loglinear' fits every column without a penalty, so it cannot go with "
            "l1_ratio. Use a family, or a function of the fitted expectile."
        )
    if spec.alpha and spec.l1_ratio and spec.penalized_terms:
        raise ValueError(
            "A smooth cannot go with l1_ratio, which would select among its columns. Use a ridge, "
            "or a spline of a fixed size such as bs(x, df=5)."
        )
    if spec.penalized_terms and not _spans_constant(dataset.reader):
        raise ValueError(
            "A smooth is centred, so without an intercept nothing would carry the response's "
            "level. Keep the intercept."
        )
    if dataset.reader.effects:
        _check_fixed_effects(spec, is_correlated)
    if COVARIANCE_TYPES[spec.cov_type].clusters_by_time:
        _check_two_way(spec, is_correlated, dataset)


def _spans_constant(reader: Reader) -> bool:
    """Return whether the model has an intercept, or a categorical term whose dummies sum to 1."""
    terms = () if reader.predictors is None else reader.predictors.terms
    return reader.has_intercept or any(all(factor.levels for factor in term) for term in terms)


def _check_fixed_effects(spec: FullSpecification, is_correlated: bool) -> None:
    """Raise for the first option that cannot be combined with fixed effects."""
    has_family = not spec.family.is_linear
    is_model_based = COVARIANCE_TYPES[spec.cov_type].is_model_based
    conflicts = {
        "a working correlation, which they replace. Use correlation='independence'": is_correlated,
        "a family or a link: a unit's level must shift the response itself. Use the identity link "
        "with family='gaussian', on the log of the response if need be": has_family,
        "a variance function. Use variance='constant'": spec.variance != "constant",
        "a smooth. Use a spline of a fixed size, such as bs(x, df=5)": bool(spec.penalized_terms),
        "a penalty. Set alpha=0": bool(spec.alpha),
        "dropout weights, which would bias each unit's level. Leave dropout out": spec.dropout,
        f"cov_type={spec.cov_type!r}. Use 'robust'": is_model_based,
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise ValueError(f"Fixed effects cannot go with {conflict}.")


def _check_two_way(spec: FullSpecification, is_correlated: bool, dataset: Dataset) -> None:
    """Raise unless the fit is under independence and has times to cluster by."""
    if is_correlated:
        raise ValueError(
            f"cov_type={spec.cov_type!r} cannot go with a working correlation, which mixes the "
            "periods' scores. Use correlation='independence'."
        )
    has_time_effect = spec.absorption is not None and spec.absorption.time_effect is not None
    if not dataset.summary.has_time and not has_time_effect:
        raise ValueError(
            f"cov_type={spec.cov_type!r} needs the unit and the time. Set group_column and "
            "time_column, or pass groups= and time= to fit."
        )


def warn_if_selecting_features(formula: str | None, id_columns: Sequence[ColumnNames]) -> None:
    """Warn if a feature selector is using a model for which not every column of X is a predictor.

    scikit-learn has no hook for this, so a selector is recognised on the call stack.
    """
    if formula is None and not id_columns:
        return
    selectors = {frame.f_code.co_filename for frame in callers() if _is_selector_fit(frame)}
    # Recursive elimination sees no coefficient for the last columns, so it keeps ids that are last.
    last = range(-len(id_columns), 0)
    are_last = all(isinstance(column, Integral) and column in last for column in id_columns)
    if selectors and not (selectors == {_RFE_FILE} and are_last and formula is None):
        warn(
            "A feature selector takes each column of X for one predictor, which it may leave out "
            "or match with one entry of coef_. With a formula or an id column that is not so, and "
            "the wrong columns may be kept. Give the selector the predictors alone, with no "
            "formula, and pass groups= to its fit; SequentialFeatureSelector needs metadata "
            "routing for that.",
            DataWarning,
        )


def _is_selector_fit(frame: FrameType) -> bool:
    """Return whether the frame runs a selector of scikit-learn, or one built on its mixin."""
    code = frame.f_code
    if code.co_filename.startswith(_FEATURE_SELECTION_FOLDER):
        return True
    owner = frame.f_locals.get("self") if code.co_name == "fit" else None
    is_selector = isinstance(owner, feature_selection.SelectorMixin)
    return is_selector and not isinstance(owner, feature_selection.RFE)
