"""The steps of `fit` between reading the data and storing the result."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

from sklearn_geee._correlation.contract import WorkingCorrelation
from sklearn_geee._correlation.independence import Independence
from sklearn_geee._inference.fit_model import AnyProblem, fit_model, make_problem
from sklearn_geee._inference.result import Result
from sklearn_geee._input.dataset import Dataset
from sklearn_geee._input.memory import check_memory
from sklearn_geee._input.reader import Reader
from sklearn_geee._report import notes, unit_notes
from sklearn_geee._solver.descent import Separation
from sklearn_geee._solver.model import Model
from sklearn_geee._warn import warn
from sklearn_geee.exceptions import InferenceWarning, MissingGroupsWarning, SafeguardWarning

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
    "allow for none. Give the subject alone as the group: of an index of subject and time, "
    "group_column='subject' or index.get_level_values(0)."
)


def fit_one_model(dataset: Dataset, model: Model, name: str) -> Result:
    with open_problem(dataset, model, name) as problem:
        check_structure(model.correlation, dataset, problem)
        result = fit_model(problem, model).result
    warn_of(dataset, result)
    return result


@contextmanager
def open_problem(dataset: Dataset, model: Model, name: str) -> Iterator[AnyProblem]:
    """The data made ready for solving, with a progress bar called `name` if the model asks."""
    if model.alpha and model.needs_covariance:
        check_memory(0, model.n_terms, len(model.taus))
    with ExitStack() as stack:
        stack.enter_context(dataset.panel.at_work())
        if model.verbose:
            dataset.panel.on_pass = stack.enter_context(tqdm(desc=name, unit=" passes")).update
        try:
            yield make_problem(dataset.panel, model)
        except Separation as error:
            raise ValueError(notes.separation(error.terms, dataset.reader.names)) from None


def check_structure(structure: WorkingCorrelation, dataset: Dataset, problem: AnyProblem) -> None:
    warn_without_groups(structure, dataset, problem)
    check_times(structure, dataset)


def warn_without_groups(
    structure: WorkingCorrelation, dataset: Dataset, problem: AnyProblem
) -> None:
    if problem.census.max_size == 1 and not isinstance(structure, Independence):
        message = _ONE_ROW_EACH if dataset.findings.has_groups else _NO_GROUPS
        warn(message.format(name=structure.name), MissingGroupsWarning)


def check_times(structure: WorkingCorrelation, dataset: Dataset) -> None:
    if structure.uses_time and (repeat := dataset.findings.repeat):
        raise ValueError(
            f"The {structure.name} correlation needs distinct times within a group, but "
            f"{repeat}. Remove or average the repeats, or use correlation='exchangeable'."
        )


def warn_of(dataset: Dataset, *results: Result) -> None:
    """What several results have in common is said once."""
    found = (one for result in results for one in _warnings(result, dataset.reader))
    for note, category in dict.fromkeys(found):
        warn(note, category)


def _warnings(result: Result, reader: Reader) -> list[tuple[str, type[Warning]]]:
    doubts = notes.alarms(result, reader)
    if result.cov_type == "bias_reduced" and not unit_notes.has_own_intercepts(result):
        doubts += notes.lone_notes(result, reader.names)
    return [
        *((note, ConvergenceWarning) for note in notes.failure_notes(result)),
        *((note, SafeguardWarning) for note in notes.safeguard_notes(result)),
        *((note, InferenceWarning) for note in doubts),
    ]
