"""C for the instructions that compute on one thread's registers."""

from emulator.ptx import is_float, unsigned, width

# Templates of the operands {0}, {1}, ... after the result. {f} is the suffix of C's float32 functions.
_FLOAT = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "neg": "-{0}",
    "rcp": "1 / {0}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "mad": "__builtin_fma{f}({0}, {1}, {2})",
    "abs": "__builtin_fabs{f}({0})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "sqrt": "__builtin_sqrt{f}({0})",
    "rsqrt": "1 / __builtin_sqrt{f}({0})",
    "ex2": "__builtin_exp2{f}({0})",
    "lg2": "__builtin_log2{f}({0})",
    "sin": "__builtin_sin{f}({0})",
    "cos": "__builtin_cos{f}({0})",
    "tanh": "__builtin_tanh{f}({0})",
    "copysign": "__builtin_copysign{f}({1}, {0})",
}
_INTEGER = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "neg": "-{0}",
    "max": "{0} > {1} ? {0} : {1}",
    "min": "{0} < {1} ? {0} : {1}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "sad": "({0} < {1} ? {1} - {0} : {0} - {1}) + {2}",
    "div": "{1} ? {0} / {1} : divided_by_zero({site})",
    "rem": "{1} ? {0} % {1} : divided_by_zero({site})",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - 64 + {bits} : {bits}",
    "brev": "reverse_bits({0}, {bits})",
    "prmt": "permute({0}, {1}, {2})",
    "lop3": "lookup3({0}, {1}, {2}, {3})",
    "bfe": "extract_bits({0}, {1}, {2}, {bits}, {signed})",
    "bfi": "insert_bits({0}, {1}, {2}, {3})",
}
_RELATIONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_RELATIONS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
DIRECTIONS = {"rm": -1, "rz": 0, "rp": 1}


def saturated(value):
    return f"__builtin_fminf(__builtin_fmaxf({value}, 0), 1)"


def elementwise(i, operands):
    type_ = i.type.removesuffix("x2")
    code = ""
    for part in range(1 + i.type.endswith("x2")):
        inputs = [operands.read(operand, type_, part) for operand in i.operands[1:]]
        value = _float(i, type_, inputs) if is_float(type_) else _integer(i, type_, inputs)
        code += operands.write(i.operands[0], type_, value, part)
    return code


def _float(i, type_, inputs):
    if set(i.modifiers[:-1]) - {"rn", "ftz", "approx", "full", "sat", "NaN", *DIRECTIONS}:
        raise NotImplementedError
    if direction := i.which(DIRECTIONS):
        exact = _FLOAT[i.name].format(*(f"(f64){value}" for value in inputs), f="")
        return f"round_directed({exact}, {DIRECTIONS[direction]})"
    value = _FLOAT[i.name].format(*inputs, f="" if type_ == "f64" else "f")
    if "NaN" in i.modifiers:
        value = f'__builtin_isunordered({inputs[0]}, {inputs[1]}) ? __builtin_nanf("") : {value}'
    if i.which(("approx", "full")):
        value = f"approximate({value})"
    if "ftz" in i.modifiers:
        value = f"flush({value})"
    return saturated(value) if "sat" in i.modifiers else value


def _integer(i, type_, inputs):
    if len(i.modifiers) > 1:
        raise NotImplementedError
    if type_ == "pred" and i.name == "not":
        return f"!{inputs[0]}"
    return _INTEGER[i.name].format(*inputs, bits=width(type_), signed=int(type_[0] == "s"), site=i.site)


def multiply(i, operands):
    if is_float(i.type):
        return elementwise(i, operands)
    bits, half = width(i.type), i.modifiers[0]
    a, b = (operands.read(operand, i.type) for operand in i.operands[1:3])
    wide = f"{i.type[0]}64" if bits < 64 else "__int128" if i.type[0] == "s" else "unsigned __int128"
    value = {"lo": f"{a} * {b}", "wide": f"({wide}){a} * {b}", "hi": f"(({wide}){a} * {b} >> {bits})"}[half]
    result = f"u{2 * bits if half == 'wide' else bits}"
    if i.name == "mad":
        value += f" + {operands.read(i.operands[3], result)}"
    return operands.write(i.operands[0], result, value)


def dot(i, operands):
    """`dp4a` and `dp2a`: bytes, or halves, times bytes."""
    result, a, b, c = i.operands
    count, first = int(i.name[2]), 2 * ("hi" in i.modifiers)
    left, right = f"{i.types[0][0]}{32 // count}", f"{i.types[1][0]}8"
    terms = [f"{operands.read(a, left, k)} * {operands.read(b, right, first + k)}" for k in range(count)]
    return operands.write(result, "u32", " + ".join([*terms, operands.read(c, "u32")]))


def shift(i, operands):
    bits, value, by = width(i.type), operands.read(i.operands[1], i.type), operands.read(i.operands[2], "u32")
    beyond = f"{value} >> {bits - 1}" if i.name == "shr" and i.type[0] == "s" else "0"
    shifted = f"{value} {'<<' if i.name == 'shl' else '>>'} {by}"
    return operands.write(i.operands[0], i.type, f"{by} < {bits} ? {shifted} : {beyond}")


def funnel_shift(i, operands):
    low, high, by = (operands.read(operand, "u32") for operand in i.operands[1:])
    both, by = f"((u64){high} << 32 | {low})", f"({by} & 31)" if "wrap" in i.modifiers else f"({by} < 32 ? {by} : 32)"
    return operands.write(i.operands[0], "u32", f"{both} << {by} >> 32" if "l" in i.modifiers else f"{both} >> {by}")


def compare(i, operands):
    """`setp`. Its result `p|q` takes the answers for both halves of a packed type, and else q is the opposite."""
    relation, type_, code = i.modifiers[0], i.type.removesuffix("x2"), ""
    for second, result in enumerate(i.operands[0].split("|")):
        a, b = (operands.read(operand, type_, second * (type_ != i.type)) for operand in i.operands[1:3])
        unordered = f"__builtin_isunordered({a}, {b})"
        if relation in ("nan", "num"):
            value = unordered if relation == "nan" else f"!{unordered}"
        elif len(relation) == 3:
            value = f"{unordered} || {a} {_RELATIONS[relation[:2]]} {b}"
        else:
            value = f"{a} {_RELATIONS[relation]} {b}"
            value += f" && !{unordered}" if relation == "ne" and is_float(type_) else ""
        if second and type_ == i.type:
            value = f"!({value})"
        if logic := i.which(("and", "or", "xor")):
            value = _INTEGER[logic].format(f"({value})", operands.read(i.operands[3], "pred"))
        code += operands.write(result.strip(), "pred", value)
    return code


def select(i, operands):
    result, a, b, condition = i.operands
    bits = unsigned(i.type)
    value = f"{operands.read(condition, 'pred')} ? {operands.read(a, bits)} : {operands.read(b, bits)}"
    return operands.write(result, bits, value)


INSTRUCTIONS = dict.fromkeys([*_FLOAT, *_INTEGER], elementwise) | {
    "mul": multiply,
    "mad": multiply,
    "dp4a": dot,
    "dp2a": dot,
    "shl": shift,
    "shr": shift,
    "shf": funnel_shift,
    "setp": compare,
    "selp": select,
}
