"""Evaluate the pieces of a formula on a table, without `eval`."""

import difflib
import operator
import threading
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.labels import plural, quote
from pymc_partitions.design.levels import point_to_lookalike
from pymc_partitions.design.order import display_order, list_levels
from pymc_partitions.design.rows import as_floats
from pymc_partitions.design.series import as_series, misalignment
from pymc_partitions.design.table import Table, column_names, describe_rows, find_missing
from pymc_partitions.design.values import locate, plain
from pymc_partitions.storage.syntax import Node

from .matching import conform, remember, warn_of_near_match
from .transforms import ELEMENTWISE, SUMMARIES, TRANSFORMS

_ARITHMETIC: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
}
_LOGIC: dict[str, Any] = {"&": np.logical_and, "|": np.logical_or}
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
_NUMPY = ELEMENTWISE | SUMMARIES
# Any further argument would be NumPy's `out`, which overwrites a column.
_MOST_ARGUMENTS = {"clip": 3, "where": 3, "round": 2, "isin": 2, "percentile": 2, "quantile": 2}
_NUMPY_KEYWORDS = {"a_min", "a_max", "min", "max", "decimals", "ddof", "q", "invert"}
_ABSENT = object()
# Two threads that left `catch_warnings` out of turn would silence the process for good.
_ONE_AT_A_TIME = threading.RLock()


class Scope:
    """A table's columns, and what else a formula's names may mean.

    With a `namespace`, it is fitting, and notes in `memory` what new rows will need. Without one,
    it relies on `memory` and calls only the functions of `transforms`.
    """

    def __init__(
        self, table: Table, memory: dict[str, Any], namespace: Mapping[str, Any] | None = None
    ) -> None:
        self.table = table
        self.memory = memory
        self._namespace = namespace
        # The rows, trials or exposure that each row stands for, if they are totals.
        self.sizes: np.ndarray | None = None
        self._checked: set[str] = set()
        self._given: Mapping[Node, Any] = {}

    @classmethod
    def for_fitting(
        cls,
        data: Any,
        columns: Sequence[str],
        expressions: Iterable[Node],
        namespace: Mapping[str, Any],
        dropna: bool = False,
        spared: Sequence[str] = (),
    ) -> "Scope":
        """Read `columns`, and the columns that `expressions` use, from the training data.

        `dropna` keeps the rows that lack only a value of the `spared` columns.
        """
        namespace = {**namespace, "np": np}
        header = column_names(data)
        names, vectors = list(columns), []
        for expression in expressions:
            for name in expression.names():
                value = _look_up(name, namespace)
                # A misspelt column must not be taken for a function or a table of that name.
                is_variable = _is_vector(value) or _is_constant(value)
                if expression.kind == "name":
                    is_variable = is_variable and not _is_scalar(value)
                elif _passes_on(expression, name, namespace):
                    is_variable = value is not _ABSENT
                if name in header or not is_variable:
                    names.append(name)
                elif _is_vector(value):
                    vectors.append(name)
        memory: dict[str, Any] = {"constants": {}, "functions": {}, "states": {}, "labels": {}}
        scope = cls(Table(data, list(dict.fromkeys([*names, *spared]))), memory, namespace)
        if dropna:
            found = {name: scope._read_name(name) for name in vectors}
            others = {k: x for k, x in found.items() if scope._has_rows(x)}
            table = scope.table.complete(others, set(spared) - set(names))
            return cls(table, memory, namespace)
        return scope

    def at(self, given: Mapping[Node, Any], n_rows: int) -> "Scope":
        """Return the scope of other rows, in which the `variables` have the `given` values."""
        scope = Scope(Table({"": np.empty(n_rows)}, [""]), self.memory, self._namespace)
        scope._given = given
        return scope

    def variables(self, node: Node) -> dict[Node, Any]:
        """Return what `node` is a function of, row by row.

        These are its columns, and calls of the caller's functions that look at other rows too.
        """
        if node.kind == "name":
            return {node: self.rows(node)} if self._has_rows(self.evaluate(node)) else {}
        found = {key: x for arg in node.args for key, x in self.variables(arg).items()}
        is_known = node.value in ("I", *TRANSFORMS, *self.memory["functions"])
        if node.kind != "call" or is_known:
            return found
        if not self._has_rows(whole := self.evaluate(node)):
            return {node: pd.Series([whole] * self.table.n_rows)} if _is_scalar(whole) else found
        values = self.rows(node)
        return found if self._works_by_row(node, values, found) else {node: values}

    def _has_rows(self, value: Any) -> bool:
        return getattr(value, "shape", ())[:1] == (self.table.n_rows,) or (
            isinstance(value, list) and len(value) == self.table.n_rows
        )

    def _works_by_row(self, node: Node, values: Any, variables: Mapping[Node, Any]) -> bool:
        """Tell whether a call gives a few single rows what it gave them in the whole table."""
        codes = pd.factorize(values if values.ndim == 1 else values[:, 0])[0]
        for row in np.unique(codes, return_index=True)[1][:5, None]:
            try:
                with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
                    alone = self.at({k: take(x, row) for k, x in variables.items()}, 1).rows(node)
                pair = np.asarray(alone), np.asarray(take(values, row))
                is_same = (
                    np.allclose(*pair, atol=0)
                    if pair[1].dtype.kind == "f"
                    else np.array_equal(*pair)
                )
            except Exception:  # the caller's code may fail on one row in any way
                return False
            if not is_same:
                return False
        return True

    def evaluate(self, node: Node) -> Any:
        """Return a Series, an array or a constant."""
        if self._given and node in self._given:
            return self._given[node]
        match node.kind:
            case "name":
                return self._read_name(node.value)
            case "value":
                return node.value
            case "list":
                return [self.evaluate(item) for item in node.args]
            case "brackets":
                return self.evaluate(node.args[0])
            case "level":
                return self._indicate(node)
            case "call":
                return self._call(node)
            case "operator":
                return self._operate(node)
        raise ValueError(f"{node} cannot be evaluated. To compare two values, use ==.")

    def rows(self, node: Node) -> Any:
        """Evaluate `node` to a Series, or to a matrix, with one entry for each row."""
        value = self.evaluate(node)
        if _is_scalar(value):
            return pd.Series(np.full(self.table.n_rows, value))
        value = np.asarray(value, float) if np.ndim(value) == 2 else as_series(value, str(node))
        if len(value) != self.table.n_rows:
            raise ValueError(
                f"{node} has {plural(len(value), 'value')}, but the table has "
                f"{plural(self.table.n_rows, 'row')}. Make it a column of the table."
            )
        return value

    def vector(self, node: Node) -> pd.Series:
        """Evaluate `node` to one value for each row."""
        value = self.rows(node)
        if value.ndim != 1:
            raise ValueError(f"{node} has {value.shape[1]} columns, but must have one here.")
        return value

    def numbers(self, node: Node, value: Any) -> Any:
        """Turn the `value` of `node` into floats, which may share memory with the table."""
        if isinstance(value, pd.Series) and value.dtype == np.float64:
            return value.to_numpy()
        if isinstance(value, pd.Series):
            return as_floats(value, describe(node))
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{node} is used as a number, but is not one. Name a column without quotes."
            ) from None

    def refuse(self, node: Node | str, flagged: np.ndarray, noun: str) -> None:
        """Raise if `node` gave a value that cannot be used in any `flagged` row."""
        if not flagged.any():
            return
        rows = np.asarray(flagged.reshape(len(flagged), -1).any(axis=1))
        found = describe_rows(rows, noun, self.table.index)
        cure = "Correct or drop those rows"
        if any(name in str(node) for name in ("log", "sqrt", "/")):
            cure = (
                "The usual cause is a log, root or ratio of zero or a negative number. Use another "
                "transform, such as np.log1p, or correct or drop those rows"
            )
        raise ValueError(f"{node} has {found}. {cure}.")

    def check_finite(self, node: Node | str, values: np.ndarray) -> None:
        """Raise if `node` gave missing or infinite numbers."""
        if not np.isfinite(values).all():
            self.refuse(node, np.isnan(values), "missing value")
            self.refuse(node, np.isinf(values), "infinite value")

    def _read_name(self, name: str) -> Any:
        if name in self.table.columns:
            return self._read_column(name)
        if self._namespace is None or (self._given and name in self.memory["constants"]):
            return _CONSTANTS[name] if name in _CONSTANTS else self.memory["constants"][name]
        value = _look_up(name, self._namespace)
        if stray := misalignment(value, self.table.index):
            raise ValueError(
                f"The variable {name!r} has another index than the table ({stray}), so their rows "
                "may not line up. Make it a column of the table."
            )
        if isinstance(value, pd.Series):
            return value
        if _is_scalar(value):
            value = plain(value[()] if isinstance(value, np.ndarray) else value)
        elif _is_vector(value) and len(value) == self.table.n_rows:
            return as_series(value, f"The variable {name!r}")  # new rows need it as a column
        elif _is_constant(value):
            value = [plain(item) for item in value]
        if _is_constant(value) and name not in _CONSTANTS:
            self.memory["constants"][name] = value
        return value

    def _read_column(self, name: str) -> pd.Series:
        column = self.table.columns[name]
        if name in self._checked:
            return column
        if column.dtype.kind == "f":
            values = column.to_numpy(na_value=np.nan)
            if not np.isfinite(values).all():
                self.table.refuse_missing(name, np.isnan(values))
                self.refuse(f"Column {name!r}", np.isinf(values), "infinite value")
        else:
            self.table.refuse_missing(name, find_missing(name, column))
        if self._namespace is None and name in self.memory.get("labels", ()):
            column = self.table.columns[name] = conform(name, column, self.memory["labels"][name])
        self._checked.add(name)
        return column

    def _note_match(self, node: Node, arg: Node, values: Any, wanted: Any) -> None:
        """Keep what new rows need to know of a column that `node` matches with `wanted`."""
        if self._given or not isinstance(values, pd.Series):
            return
        if self._namespace is not None and (arg := arg.bare()).kind == "name":
            self.memory["labels"][arg.value] = remember(values)
        if _is_constant(wanted):
            warn_of_near_match(node, values, [wanted] if _is_scalar(wanted) else list(wanted))

    def _indicate(self, node: Node) -> np.ndarray:
        """Evaluate ``y[level]``."""
        column = self.vector(node.args[0])
        codes, distinct = column.array.factorize()
        values = [plain(value) for value in distinct]
        [position] = locate([node.value], values)
        if position < 0 and self._namespace is not None and not self._given:
            raise ValueError(
                f"{node} names the level {quote(node.value)}, which no row has."
                f"{point_to_lookalike(node.value, values)} Choose from "
                f"{list_levels(display_order(values))}."
            )
        self._note_match(node, node.args[0], column, node.value)
        return codes == position

    def _operate(self, node: Node) -> Any:
        symbol, values = node.value, [self.evaluate(arg) for arg in node.args]
        if symbol in _COMPARISONS:
            return self._compare(node, *values)
        if symbol == "^":
            raise ValueError(
                f"{node} cannot be evaluated. Write a power as {node.args[0]} ** {node.args[1]}."
            )
        if symbol not in _ARITHMETIC and symbol not in _LOGIC:
            raise ValueError(f"{node} cannot be evaluated: {symbol!r} only joins terms.")
        numbers = [self.numbers(*pair) for pair in zip(node.args, values, strict=True)]
        if len(numbers) == 1:
            return _unwrap(-numbers[0] if symbol == "-" else numbers[0])
        if symbol in _LOGIC and not all(np.isin(x, (0, 1)).all() for x in numbers):
            raise ValueError(f"In {node}, both sides of {symbol} must be true or false.")
        return _unwrap(_apply(node, (_ARITHMETIC | _LOGIC)[symbol], *numbers))

    def _compare(self, node: Node, left: Any, right: Any) -> Any:
        if node.args[0].is_operator(*_COMPARISONS):
            raise ValueError(f"{node} chains comparisons. Join them with &: (0 < x) & (x < 5).")
        if left is None or right is None:
            raise ValueError(f"{node} compares with None. Fill in missing values before fitting.")
        if not self.table.n_rows:
            return np.zeros(0, dtype=bool)
        sides = []
        for arg, value in zip(node.args, (left, right), strict=True):
            if not _is_scalar(value):
                # A comparison would quietly turn a missing value into False.
                self.refuse(arg, np.asarray(pd.isna(value)), "missing value")
            if isinstance(value, pd.Series):
                value = value.array
                if isinstance(value, pd.Categorical) and not value.ordered:
                    value = np.asarray(value)
            sides.append(value)
        is_text = [_holds_text(side) for side in sides]
        is_ranked = any(isinstance(s, pd.Categorical) or _holds_times(s) for s in sides)
        if not is_ranked and is_text[0] != is_text[1]:
            raise ValueError(f"{node} compares text with a number. Give both sides one type.")
        if not is_ranked and all(is_text) and node.value not in ("==", "!="):
            raise ValueError(
                f"{node} would compare text alphabetically. Use ==, np.isin(x, [...]) or an "
                "ordered categorical."
            )
        self._note_match(node, node.args[0], left, right)
        self._note_match(node, node.args[1], right, left)
        return _unwrap(np.asarray(_apply(node, _COMPARISONS[node.value], *sides), dtype=bool))

    def _call(self, node: Node) -> Any:
        name = node.value
        if name == "I" and len(node.args) == 1:
            return self.evaluate(node.args[0])
        if name in ("I", "C"):
            raise ValueError(f"{node} is not valid here. I and C take one column or expression.")
        function = None if name in TRANSFORMS else self._find_function(name)
        args = [self.evaluate(arg) for arg in node.positional]
        options = {key: self.evaluate(arg) for key, arg in node.keywords.items()}
        if isinstance(function, str):
            return self._call_numpy(node, function, args, options)
        if function is not None:
            copies = [arg.copy() if hasattr(arg, "copy") else arg for arg in args]
            return _apply(node, function, *copies, **options)
        if not args:
            raise ValueError(f"{node} needs a column as its first argument.")
        x = self.numbers(node.args[0], args[0])
        self.check_finite(node.args[0], np.atleast_1d(x))
        sizes = self.sizes if np.shape(x) == (self.table.n_rows,) else None
        return _apply(node, TRANSFORMS[name], self._state(node), sizes, x, *args[1:], **options)

    def _find_function(self, name: str) -> str | Callable[..., Any]:
        """Return the name of a listed NumPy function, or else the caller's own function."""
        if self._namespace is None:
            known = self.memory["functions"].get(name)
            if known not in _NUMPY:
                raise ValueError(
                    f"The formula calls {name}(), which cannot be applied to new rows: a saved "
                    "result runs only arithmetic, common NumPy functions and the built-in "
                    "transforms. Add its values to the table as a column, and fit again."
                )
            return known
        function = _look_up(name, self._namespace)
        if not callable(function) and name in _NUMPY:  # log(x), as in R
            function = getattr(np, name)
        if not callable(function):
            choices = ["I", "C", "offset", "prop", *TRANSFORMS, *(f"np.{n}" for n in _NUMPY)]
            close = difflib.get_close_matches(name, choices, n=1)
            close = ["C"] if name in ("factor", "as.factor", "T", "S") else close
            cure = f"Did you mean {close[0]}()?" if close else "Define or import it first."
            raise ValueError(f"The formula calls {name}(), which is not a known function. {cure}")
        for known in sorted(_NUMPY):
            if function is getattr(np, known):
                self.memory["functions"][name] = known
                return known
        return function

    def _call_numpy(self, node: Node, name: str, args: list[Any], options: dict[str, Any]) -> Any:
        function = getattr(np, name)
        most = _MOST_ARGUMENTS.get(name, getattr(function, "nin", 1))
        if not 0 < len(args) <= most or not options.keys() <= _NUMPY_KEYWORDS:
            raise ValueError(
                f"{node} has arguments that a formula cannot pass on: {node.value} takes up to "
                f"{plural(most, 'value')} here."
            )
        if name in SUMMARIES and (state := self._state(node)):
            return state["value"]
        if name == "isin" and len(args) == 2:
            self._note_match(node, node.args[0], *args)
        for i, (arg, value) in enumerate(zip(node.positional, args, strict=True)):
            if name == "isin" or (name == "where" and i > 0):  # these may be text
                args[i] = np.asarray(value)
            elif not (value is None or (name == "round" and i > 0)):
                args[i] = self.numbers(arg, value)
        if name in ("isin", "where") or name.startswith("logical"):  # these hide missing values
            for arg, value in zip(
                node.positional, args[: 1 if name == "where" else 2], strict=False
            ):
                self.refuse(arg, np.atleast_1d(pd.isna(value)), "missing value")
        result = _unwrap(_apply(node, function, *args, **options))
        if name in SUMMARIES:
            result = self._state(node)["value"] = np.asarray(result).tolist()
        return result

    def _state(self, node: Node) -> dict[str, Any]:
        return self.memory["states"].setdefault(str(node), {})


def describe(node: Node) -> str:
    """Name a column or an expression at the start of a message."""
    return f"Column {node.value!r}" if node.kind == "name" else str(node)


def take(values: Any, rows: np.ndarray) -> Any:
    """Return some rows of a Series or a matrix."""
    return values.iloc[rows].reset_index(drop=True) if values.ndim == 1 else values[rows]


def columns_needed(node: Node, memory: Mapping[str, Any]) -> list[str]:
    """List the columns that new rows need for `node`."""
    return [n for n in node.names() if n not in memory["constants"] and n not in _CONSTANTS]


def _apply(node: Node, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    try:
        with np.errstate(all="ignore"):  # the rows that come out non-finite are named later
            return function(*args, **options)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{node} cannot be evaluated: {str(error).rstrip('.')}.") from error


def _look_up(name: str, namespace: Mapping[str, Any]) -> Any:
    first, *attributes = name.split(".")
    value = namespace.get(first, _ABSENT)
    for attribute in attributes:
        value = getattr(value, attribute, _ABSENT)
    return value


def _passes_on(expression: Node, name: str, namespace: Mapping[str, Any]) -> bool:
    """Tell whether `name` is an option of one of the caller's functions, and so may be anything."""
    return any(
        node.kind == "call"
        and callable(_look_up(node.value, namespace))
        and any(name in arg.names() for arg in node.args[1:])
        for node in expression.walk()
    )


def _is_vector(value: Any) -> bool:
    shape = getattr(value, "shape", None)
    return isinstance(value, list | tuple | range) or (isinstance(shape, tuple) and len(shape) == 1)


def _is_scalar(value: Any) -> bool:
    return np.isscalar(value) or (isinstance(value, np.ndarray) and not value.ndim)


def _is_constant(value: Any) -> bool:
    """Tell whether `value` can be saved in a recipe."""
    items = value if isinstance(value, list | tuple | range) else [value]
    if isinstance(value, np.ndarray) and value.ndim <= 1 and value.size <= 1000:
        items = np.atleast_1d(value).tolist()
    return all(isinstance(plain(item), str | int | float) for item in items)


def _unwrap(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value


def _first(value: Any) -> Any:
    return value if _is_scalar(value) else next(iter(value), "")


def _holds_text(value: Any) -> bool:
    return isinstance(_first(value), str)


def _holds_times(value: Any) -> bool:
    return isinstance(_first(value), pd.Timestamp | pd.Timedelta | pd.Period)
