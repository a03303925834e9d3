"""Sort a formula's terms by their role: outcome, pool, covariates, offsets and groupings."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

from pymc_partitions.storage.syntax import Node, parse

Term = tuple[Node, ...]
"""The parts of an interaction, or a lone part."""

MAX_TERMS = 2_000
"""Terms at any stage of expanding a formula."""
MAX_GROUPINGS = 100

_MAX_PRODUCTS = 50 * MAX_TERMS  # many of them may be repeats
_EXAMPLE = "'y ~ pool(a, b) + x'"


@dataclass(frozen=True)
class Pool:
    """The columns in ``pool(...)``."""

    factors: tuple[str, ...]
    unordered: tuple[str, ...]
    by: tuple[str, ...]


@dataclass(frozen=True)
class Terms:
    """A formula, with ``*`` and ``/`` expanded."""

    response: Node
    pool: Pool
    covariates: tuple[Term, ...]
    offsets: tuple[Node, ...]
    groupings: tuple[Term, ...]

    def expressions(self) -> list[Node]:
        """List everything that has to be evaluated."""
        parts = [part for term in (*self.covariates, *self.groupings) for part in term]
        return [self.response, *self.offsets, *parts]


def term_label(term: Term) -> str:
    """Write a term as "x" or "x:g"."""
    return ":".join(part.label for part in term)


def read_terms(formula: str) -> Terms:
    """Parse a formula and refuse what the model has no place for."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as {_EXAMPLE}, not {type(formula).__name__}. The formula "
            "comes first, then the table."
        )
    left, tilde, _ = formula.partition("~")
    if not (tilde and left.strip()):
        raise ValueError(
            f"The formula {formula!r} has no response. Name the outcome before a ~, as in "
            f"{_EXAMPLE}."
        )
    tree = parse(formula)
    if not tree.is_operator("~"):
        raise ValueError(f"The formula {formula!r} must read outcome ~ terms, as in {_EXAMPLE}.")
    response, predictors = (side.bare() for side in tree.args)
    n_pools = sum(node.is_call("pool") for node in predictors.walk())
    if not n_pools:
        raise ValueError(
            f"The formula {formula!r} has no pool(...) term. Put the factors whose levels may be "
            f"pooled inside one, as in {_EXAMPLE}."
        )
    if n_pools > 1:
        raise ValueError(
            f"The formula has {n_pools} pool(...) terms, but takes one. Put all the factors in it, "
            "as in pool(a, b): interactions that the data do not support are shrunk."
        )

    pool, covariates, offsets = None, [], []
    groupings: list[Term] = []
    for term in _expand(predictors):
        part = term[0]
        if len(term) == 1 and part.is_call("pool"):
            pool = _read_pool(part)
        elif len(term) == 1 and part.is_call("offset"):
            if len(part.args) != 1 or part.keywords:
                raise ValueError(f"{part} must have one argument, as in offset(np.log(years)).")
            offsets.append(part.args[0].bare())
        elif len(term) == 1 and part.is_operator("|"):
            groupings = _unique([*groupings, *_read_groupings(part)])
            if len(groupings) > MAX_GROUPINGS:
                raise ValueError(
                    f"The formula has more than the limit of {MAX_GROUPINGS} groupings. Name "
                    "those that the design has, as in (1|a) + (1|a:b)."
                )
        elif term != (Node("value", 1),):
            _check_parts(term)
            covariates.append(term)
    if pool is None:
        raise ValueError(f"The formula subtracts its pool(...) term. Add it, as in {_EXAMPLE}.")
    _check_parts((response, *offsets), allow_constants=True)
    covariates.sort(key=len)  # main effects before their interactions
    return Terms(response, pool, tuple(covariates), tuple(offsets), tuple(groupings))


def _expand(node: Node) -> list[Term]:
    """Apply the algebra of terms: a*b is a + b + a:b, and a/b is a + a:b."""
    node = node.bare()
    removed = node.args[-1].bare() if node.kind == "operator" and node.value == "-" else None
    if node == Node("value", 0) or removed == Node("value", 1):
        raise ValueError(
            "The formula removes the intercept, but the cell means of pool(...) include it. Leave "
            "out the 0 or - 1; every cell gets its own mean anyway."
        )
    if not node.is_operator("+", "-", ":", "*", "/", "**", "^"):
        return [(node,)]
    left = _expand(node.args[0])
    if node.value in ("**", "^"):
        return _power(node, left)
    right = _expand(node.args[1])
    match node.value:
        case "+":
            return _unique(left + right)
        case "-":
            present = set(map(frozenset, left))
            if absent := [term for term in right if frozenset(term) not in present]:
                raise ValueError(
                    f"The formula subtracts {term_label(absent[0])}, which is not among the terms "
                    "before it. For arithmetic, use I(...), as in I(a - b)."
                )
            gone = set(map(frozenset, right))
            return [term for term in left if frozenset(term) not in gone]
        case ":":
            return _unique(_cross(left, right))
        case "*":
            return _unique(chain(left, right, _cross(left, right)))
    return _unique([*left, *_cross([tuple(part for term in left for part in term)], right)])


def _power(node: Node, base: list[Term]) -> list[Term]:
    order = node.args[1].value
    if len(base) < 2 or type(order) is not int or order < 1:
        raise ValueError(
            f"Among the terms, {node} means interactions, as in (a + b + c) ** 2. For a power, "
            f"write I({node.args[0]} ** {node.args[1]})."
        )
    terms = base
    for _ in range(min(order, len(base)) - 1):
        terms = _unique(chain(terms, _cross(terms, base)))
    return terms


def _cross(left: list[Term], right: list[Term]) -> Iterator[Term]:
    if len(left) * len(right) > _MAX_PRODUCTS:
        raise _too_many_terms()
    return (tuple(dict.fromkeys(one + other)) for one in left for other in right)


def _unique(terms: Iterable[Term]) -> list[Term]:
    first: dict[frozenset[Node], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
        if len(first) > MAX_TERMS:
            raise _too_many_terms()
    return list(first.values())


def _too_many_terms() -> ValueError:
    return ValueError(
        f"The formula expands to more than the limit of {MAX_TERMS:,} terms; each * doubles their "
        "number. Join columns with +, or keep to pairs, as in (a + b + c) ** 2."
    )


def _check_parts(term: Term, *, allow_constants: bool = False) -> None:
    """Refuse special terms inside others, and terms that are not columns or calls."""
    for part in term:
        for node in part.walk():
            if node.is_call("pool"):
                raise ValueError(
                    "pool(...) is inside an interaction or another term, but must be added on its "
                    "own. To let the pools differ between groups, write pool(a, by=g); for a slope "
                    "at each level of a factor, add x + x:C(a)."
                )
            if node.is_call("offset"):
                raise ValueError(f"{node} is inside another term. Add it on its own, with +.")
            if node.is_call("unordered"):
                raise ValueError(
                    f"{node} belongs inside pool(...). For a categorical covariate, write C(...)."
                )
        if allow_constants:
            continue
        if part.is_operator("|"):
            raise ValueError(f"({part}) is inside another term. Add it on its own, as in (1|a:b).")
        if part.kind not in ("name", "call", "level"):
            raise ValueError(
                f"{part} cannot be a term. Wrap arithmetic and comparisons in I(...), as in "
                "I(2 * x), and put back quotes round a column name that is not a plain word."
            )


def _read_groupings(node: Node) -> list[Term]:
    effects, groups = node.args
    if effects.bare() != Node("value", 1):
        raise ValueError(
            f"({node}) has a group slope, which fit does not support. Use group intercepts, "
            f"(1|{groups}), or write the model in PyMC with pmp.StepMeans for the cell means."
        )
    terms = _expand(groups)
    for term in terms:
        _check_parts(term)
    return terms


def _read_pool(node: Node) -> Pool:
    factors, unordered = [], []
    for arg in node.positional:
        is_unordered = arg.is_call("unordered") and bool(arg.args)
        names = [_column_name(inner) for inner in (arg.args if is_unordered else [arg])]
        factors += names
        unordered += names if is_unordered else []
    if not factors:
        raise ValueError(f"{node} has no factors. Name at least one column, as in pool(a, b).")
    by: list[str] = []
    for arg in node.args:
        if arg.kind == "keyword" and arg.value != "by":
            raise ValueError(
                f"pool(...) has no option {arg.value}=; its only one is by=. Pass levels= and "
                "control= to fit, and mark an unordered factor as unordered(x)."
            )
        if arg.kind == "keyword":
            given = arg.args[0].bare()
            by += map(_column_name, given.args if given.kind == "list" else [given])
    for name in factors + by:
        if (factors + by).count(name) > 1:
            raise ValueError(f"{node} names {name!r} twice. Name each column once.")
    return Pool(tuple(factors), tuple(unordered), tuple(by))


def _column_name(node: Node) -> str:
    node = node.bare()
    if node.kind in ("name", "value") and isinstance(node.value, str):
        return node.value
    if node.is_operator("+", "*", ":") or node.kind == "list":
        cure = "Separate them with commas, as in pool(a, b), or by=[g, h]."
    elif node.is_call("C", "factor"):
        cure = "Write the name alone, or unordered(x) if its levels have no order."
    else:
        cure = "Add it to the table as a column first, for example with data.assign(...)."
    raise ValueError(f"pool(...) takes column names, not {node}. {cure}")
