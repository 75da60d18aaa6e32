"""A CasADi function as C that evaluates several nodes at once, one in each lane of a vector."""

from functools import cache

import casadi
from casadi import SX

# lanes.h has these for whole vectors. Anything else is evaluated lane by lane.
_WHOLE = {
    casadi.OP_ADD: "{} + {}",
    casadi.OP_SUB: "{} - {}",
    casadi.OP_MUL: "{} * {}",
    casadi.OP_NEG: "-{}",
    casadi.OP_SQ: "{0} * {0}",
    casadi.OP_SQRT: "root({})",
    casadi.OP_FMIN: "lesser({}, {})",
    casadi.OP_FMAX: "greater({}, {})",
    casadi.OP_LT: "where({} < {}, ALL(1))",
    casadi.OP_LE: "where({} <= {}, ALL(1))",
    casadi.OP_IF_ELSE_ZERO: "where({} != 0, {})",
}


def in_lanes(source: casadi.Function) -> str:
    """A C function of `LANES` nodes. It takes the `Rows` of each input, then of each output."""
    names: dict[int, str] = {}  # of what each place in CasADi's work vector now holds
    lines, inverted = [], set()
    for step in range(source.n_instructions()):
        operation, name = source.instruction_id(step), f"v{step}"
        given, result = source.instruction_input(step), source.instruction_output(step)
        if operation == casadi.OP_OUTPUT:
            lines.append(f"store(r{source.n_in() + result[0]}, {result[1]}, {names[given[0]]});")
            continue
        if operation == casadi.OP_INPUT:
            value = f"load(r{given[0]}, {given[1]})"
        elif operation == casadi.OP_CONST:
            value = f"ALL({source.instruction_constant(step)!r})"
        elif operation == casadi.OP_DIV:
            # Derivatives divide by the same few numbers again and again, and dividing is slow.
            dividend, divisor = (names[place] for place in given)
            if divisor not in inverted:
                inverted.add(divisor)
                lines.append(f"const Lanes over_{divisor} = 1 / {divisor};")
            value = f"{dividend} * over_{divisor}"
        else:
            value = _spelling(operation, len(given)).format(*(names[place] for place in given))
        lines.append(f"const Lanes {name} = {value};")
        names[result[0]] = name
    rows = ", ".join(f"Rows r{place}" for place in range(source.n_in() + source.n_out()))
    return "\n".join([f"void {source.name()}({rows}) {{", *lines, "}", ""])


@cache
def _spelling(operation: int, count: int) -> str:
    if operation in _WHOLE:
        return _WHOLE[operation]
    operands = [SX.sym(f"{{{place}}}[lane]") for place in range(count)]
    return f"EACH({(SX.unary if count == 1 else SX.binary)(operation, *operands)})"
