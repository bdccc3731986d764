"""C expressions for the operands of instructions."""

import math
import re
import struct

from emulator.ptx import is_float, width

_SPECIAL = {
    "%tid.x": "t->index",
    "%laneid": "t->lane",
    "%warpid": "t->index / 32",
    "%ntid.x": "thread_count",
    "%ctaid.x": "program_index",
    "%nctaid.x": "program_count",
    "global_smem": "0",
}


def c_type(type_):
    """The member of `Register` that holds a PTX type."""
    if type_ in ("f32", "f64") or type_[0] == "s":
        return type_
    return f"u{width(type_)}"


class Operands:
    """Numbers the registers of a kernel. `part` picks a half of a packed type, or a byte."""

    def __init__(self, parameters):
        self.parameters, self.registers = parameters, {}

    def read(self, operand, type_, part=0):
        if type_ in ("f16", "bf16"):
            return f"from_{type_}({self.read(operand, 'u16', part)})"
        kind = c_type(type_)
        if operand.startswith("!"):
            return f"!{self.read(operand[1:], type_)}"
        if operand in _SPECIAL:
            return f"({kind})({_SPECIAL[operand]})"
        if re.match(r"-?\d", operand):
            return _literal(operand, type_, part)
        return self._register(operand, kind, part)

    def write(self, operand, type_, value, part=0):
        if type_ in ("f16", "bf16"):
            return self.write(operand, "u16", f"to_{type_}({value})", part)
        return f"{self._register(operand, c_type(type_), part)} = {value};"

    def address(self, operand, type_="u64"):
        """`[register + offset]`"""
        return " + ".join(self.read(term.strip(), type_) for term in operand.strip("[] ").split("+"))

    def _register(self, name, kind, part):
        if re.search(r"\.[xyz]$|^__|^%(clock|globaltimer|smid|lanemask|SP)", name):
            raise NotImplementedError(f"the emulator has no {name}")
        return f"r[{self.registers.setdefault(name, len(self.registers))}].{kind}[{part}]"


def _literal(text, type_, part):
    bits = int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0)
    if type_ == "pred":
        return str(int(bits != 0))
    size = width(type_)
    bits = bits >> part * size & (1 << size) - 1
    if not is_float(type_):
        return f"({c_type(type_)}){bits:#x}ull"
    (value,) = struct.unpack("<f" if size == 32 else "<d", bits.to_bytes(size // 8, "little"))
    return f"({type_}){value.hex()}" if math.isfinite(value) else f"BITS({bits:#x}ull).{type_}[0]"
