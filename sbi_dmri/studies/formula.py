"""Reading a formula: which columns it names, and whether it means what it seems to."""

import difflib
import keyword
import re
from collections.abc import Collection, Iterator, Sequence

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS

from sbi_dmri.errors import InputError
from sbi_dmri.io.tables.participants import PARTICIPANT

# A string, a name between backticks, or a whole word, which may have dots and is no keyword argument.
_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<word>\w[\w.]*+)(?!\s*=[^=])(?P<call>\()?""")
_NUMBER = re.compile(r"[\d.]+(e\d*)?")
_STAND_IN = "_column"
_SUBJECT_FACTOR = re.compile(rf"{PARTICIPANT}|C\({PARTICIPANT}(,.*)?\)")


def resolved(formula: str, columns: Sequence[str], source: str) -> tuple[str, list[str]]:
    """The formula with its names spelt as in `columns`, between backticks where they need them; and those columns."""
    parsed(formula)
    used = set()
    unknown = []

    def respelt(piece: re.Match[str], stand_in: str = "") -> str:
        name = piece["quoted"] or piece["word"]
        if not name or (piece["word"] and (keyword.iskeyword(name) or _NUMBER.fullmatch(name))):
            return piece[0]
        column, rest = None if piece["call"] else _column(name, columns, source), ""
        root = name.partition(".")[0]
        if column is None and piece["word"] and root != name and root not in TRANSFORMS:  # as in age.mean()
            column, rest = _column(root, columns, source), piece[0].removeprefix(root)
        if column is None:
            unknown.append(name)
            return piece[0]
        used.add(column)
        return (
            stand_in or (column if column.isidentifier() and not keyword.iskeyword(column) else f"`{column}`")
        ) + rest

    # formulaic overlooks the names inside transforms that have a state, such as center(age), and cuts names at a dot.
    # So it is asked only which of the other words should have been columns, or name one as Q('age') does.
    others = parsed(_PIECE.sub(lambda piece: respelt(piece, _STAND_IN), formula)).required_variables
    for name in sorted(set(map(str, others)) - {_STAND_IN}):
        if name not in columns:
            raise _no_column(next((word for word in unknown if word.partition(".")[0] == name), name), columns, source)
        used.add(name)
    return _PIECE.sub(respelt, formula), sorted(used)


def parsed(formula: str) -> SimpleFormula:
    left, _, right = formula.rpartition("~")
    if left.strip() or "|" in right:
        raise InputError(
            f"The formula {formula!r} has a left side or a '|'. Give only the terms, such as 'group + age': every "
            "parameter is tested, and repeated sessions are allowed for."
        )
    try:
        terms = Formula(right)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(f"The formula {formula!r} cannot be read ({first_line(error)}). Correct it.") from error
    assert isinstance(terms, SimpleFormula)
    return terms


def without_subjects(terms: SimpleFormula) -> SimpleFormula:
    """Without the term that gives each subject an intercept. Any other use of their identifiers is refused."""
    kept = [term for term in terms if term.degree != 1 or not _SUBJECT_FACTOR.fullmatch(str(term))]
    for term in kept:
        if any(PARTICIPANT in piece.group("quoted", "word") for piece in _PIECE.finditer(str(term))):
            raise InputError(
                f"The term {term} would give each subject an effect of its own, which cannot be tested. Take it out: "
                "subjects are already allowed for."
            )
    return SimpleFormula(kept)


def refuse_arithmetic(formula: str, categorical: Collection[Factor]) -> None:
    """A formula's operators act on sets of terms. One that was meant for numbers would do something else."""
    for node in _nodes(DefaultFormulaParser().get_ast(formula.rpartition("~")[2])):
        if len(node.args) != 2:
            continue
        symbol = node.operator.symbol
        left, right = (list(side.to_terms()) for side in node.args)
        lefts, rights = _factors(left), _factors(right)
        first, second = _written(left[-1:]), _written(right)
        if symbol in ("**", "^") and len(lefts) == 1:
            _refuse_power(lefts.pop(), second, categorical)
        elif symbol in ("*", ":") and lefts & rights and 1 in (len(lefts), len(rights)):
            _refuse_power((lefts & rights).pop(), "2", categorical)
        elif symbol == ":" and not (lefts and rights):
            raise InputError(
                f"In a formula, ':' joins terms. For a product with a number, write I({first} * {second})."
            )
        elif symbol == "-" and not set(left) & set(right):
            raise InputError(
                f"In a formula, '-' takes a term out, and there is no {second} to take out. For a difference, write "
                f"I({first if lefts else 'x'} - {second})."
            )
        elif symbol == "/" and not (lefts | rights) & set(categorical):
            raise InputError(f"In a formula, '/' nests terms. For a ratio, write I({first} / {second}).")


def first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _refuse_power(factor: Factor, power: str, categorical: Collection[Factor]) -> None:
    name = _written([Term([factor])])
    remedy = "Write it once." if factor in categorical else f"For its power, write I({name}**{power})."
    raise InputError(f"In a formula, {name} times itself is just {name}. {remedy}")


def _nodes(node: ASTNode | Token | None) -> Iterator[ASTNode]:
    """The innermost first."""
    if isinstance(node, ASTNode):
        for argument in node.args:
            yield from _nodes(argument)
        yield node


def _factors(terms: Sequence[Term]) -> set[Factor]:
    """Those that are not plain numbers."""
    return {factor for term in terms for factor in term.factors if factor.eval_method is not Factor.EvalMethod.LITERAL}


def _written(terms: Sequence[Term]) -> str:
    return " + ".join(map(str, terms))


def _column(name: str, columns: Sequence[str], source: str) -> str | None:
    """The one of that name, or else the one that differs from it only in case."""
    matches = [name] if name in columns else [column for column in columns if column.casefold() == name.casefold()]
    if len(matches) > 1:
        raise InputError(f"The formula names {name!r}, and {source} has {' and '.join(matches)}. Write one of those.")
    return matches[0] if matches else None


def _no_column(name: str, columns: Sequence[str], source: str) -> InputError:
    close = difflib.get_close_matches(name.lower(), [column.lower() for column in columns], 1)
    hint = next((f"Did you mean {column!r}? " for column in columns if column.lower() in close), "")
    choices = ", ".join(column for column in columns if column != PARTICIPANT)
    return InputError(
        f"The formula names {name!r}, but {source} has no such column. {hint}Choose from "
        f"{choices}; a name with spaces goes between backticks."
    )
