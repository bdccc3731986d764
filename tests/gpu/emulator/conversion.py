"""C for the instructions that move values between registers and types."""

from emulator.arithmetic import DIRECTIONS, saturated
from emulator.ptx import elements, is_float, unsigned, width

_TO_WHOLE = {"rmi": "floor", "rzi": "trunc", "rni": "rint", "rpi": "ceil"}


def move(i, operands):
    """`mov`, which also packs a vector into a register and unpacks it."""
    targets, sources = elements(i.operands[0]), elements(i.operands[1])
    count = max(len(targets), len(sources))
    if count == 1:
        type_ = i.type if i.type == "pred" else unsigned(i.type)
        return operands.write(targets[0], type_, operands.read(sources[0], type_))
    part = f"u{width(i.type) // count}"
    if len(targets) > 1:
        return "".join(operands.write(to, part, operands.read(sources[0], part, k)) for k, to in enumerate(targets))
    return "".join(operands.write(targets[0], part, operands.read(one, part), k) for k, one in enumerate(sources))


def convert(i, operands):
    (to, source), result = i.types, i.operands[0]
    if set(i.modifiers) - {to, source, "rn", "rna", "ftz", "sat", *_TO_WHOLE, *DIRECTIONS}:
        raise NotImplementedError
    if to == "tf32":
        return operands.write(result, "u32", f"({operands.read(i.operands[1], 'u32')} + 0x1000) & ~0x1fff")
    if to.endswith("x2"):  # The first operand becomes the upper half.
        values = [operands.read(operand, source) for operand in i.operands[:0:-1]]
        return "".join(operands.write(result, to[:-2], value, part) for part, value in enumerate(values))

    value = operands.read(i.operands[1], source)
    if whole := i.which(_TO_WHOLE):
        value = f"__builtin_{_TO_WHOLE[whole]}({value})"
    if is_float(to):
        if direction := i.which(DIRECTIONS):
            if to != "f32":
                raise NotImplementedError
            value = f"round_directed({value}, {DIRECTIONS[direction]})"
        return operands.write(result, to, saturated(value) if "sat" in i.modifiers else value)
    if is_float(source) or "sat" in i.modifiers:
        value = f"to_{'signed' if to[0] == 's' else 'unsigned'}({value}, {width(to)})"
    return operands.write(result, "u64", f"({to}){value}")  # The register may be wider than the type.


INSTRUCTIONS = {"mov": move, "cvta": move, "cvt": convert}
