"""A compiled kernel, disassembled and parsed."""

import functools
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

INSTRUCTION_BYTES = 16
# Rows of the register and predicate files. The uniform ones follow the threads' own.
ZERO, UNIFORM, REGISTER_ROWS = 255, 260, 330
TRUE, UNIFORM_PREDICATE, PREDICATE_ROWS = 7, 8, 16

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(?:@(\S+)\s+)?([A-Z][\w.]*)\s*(.*?)\s*;")
_LABEL = re.compile(r"(\S+):$")


class Operand(NamedTuple):
    """Of a `kind`: register, predicate, number, constant, memory, label or name.

    Attributes:
        value: A row, a number, an offset, an instruction's index or a name.
        prefix: Any of ``-``, ``~``, ``!`` and ``|``.
        suffix: What follows a dot, or a constant's bank.
        terms: The registers that are added to an offset.
    """

    kind: str
    value: object
    prefix: str = ""
    suffix: str = ""
    terms: tuple = ()


class Instruction(NamedTuple):
    guard: Operand | None
    opcode: str
    modifiers: tuple[str, ...]
    operands: tuple[Operand, ...]
    text: str


class Program(NamedTuple):
    instructions: list[Instruction]
    registers: int
    spills: bool
    constants: bytes  # bank 2


@functools.cache
def disassembler():
    bundled = (path for entry in sys.path for path in Path(entry).glob("nvidia/*/bin/nvdisasm"))
    found = next(bundled, None) or shutil.which("nvdisasm")
    if found is None:
        raise RuntimeError("nvdisasm was not found: pip install nvidia-cuda-nvdisasm")
    return found


def disassembled(cubin):
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        return subprocess.check_output([disassembler(), file.name], text=True)


def spills(text):
    """Whether the code keeps anything in local memory."""
    return bool(re.search(r"\s(LDL|STL)\b", text))


def parsed(text, symbol):
    sections = {part.split(",")[0].strip(): part for part in re.split(r"\.section\s", text)}
    lines, labels = [], {}
    for line in re.sub(r'\(\*".*?"\*\)', "", sections[f".text.{symbol}"]).splitlines():
        if found := _INSTRUCTION.match(line):
            lines.append(found)
        elif found := _LABEL.match(line.strip()):
            labels[found[1]] = len(lines)
    data = re.findall(r"\.byte\s+(.*)", sections.get(f".nv.constant2.{symbol}", ""))
    constants = bytes(int(byte, 0) for line in data for byte in line.split(","))
    registers = int(re.search(r"SHI_REGISTERS=(\d+)", text)[1])
    return Program(
        [_instruction(line, labels) for line in lines], registers, spills(text), constants
    )


def _instruction(found, labels):
    guard, name, rest = found.groups()
    opcode, *modifiers = name.split(".")
    words = re.sub(r"(?<=\w) `", ", `", rest.replace(".reuse", "")).split(",")
    operands = tuple(_operand(word.strip(), labels) for word in words if word)
    guard = guard and _operand(guard, labels)
    return Instruction(guard, opcode, tuple(modifiers), operands, found[0].strip())


def _operand(word, labels):
    if found := re.fullmatch(r"`\((.*)\)", word):
        return Operand("label", labels[found[1]])
    if re.fullmatch(r"-?0x[0-9a-f]+", word):
        return Operand("number", int(word, 0))
    if re.fullmatch(r"[-+]?(\d[\d.e+-]*|INF|[QS]NAN)", word):
        return Operand("number", float(re.sub("[QS]NAN", "nan", word)))
    prefix = re.match(r"[-~!|]*", word)[0]
    word = word[len(prefix) :].rstrip("|")
    if found := re.fullmatch(r"c\[0x(\w+)\]\s*\[(.*)\]", word):
        return _address("constant", found[2], labels)._replace(prefix=prefix, suffix=found[1])
    if word.endswith("]"):
        return _address("memory", word[word.rindex("[") + 1 : -1], labels)
    name, _, suffix = word.partition(".")
    if found := re.fullmatch(r"([US]?)R(Z|\d+)", name):
        row = ZERO if found[2] == "Z" else int(found[2]) + UNIFORM * bool(found[1])
        return Operand("register", row, prefix, suffix)
    if found := re.fullmatch(r"(U?)P(T|\d)", name):
        row = TRUE if found[2] == "T" else int(found[2]) + UNIFORM_PREDICATE * bool(found[1])
        return Operand("predicate", row, prefix)
    return Operand("name", word, prefix)


def _address(kind, text, labels):
    terms = [_operand(term, labels) for term in text.split("+")]
    offset = sum(term.value for term in terms if term.kind == "number")
    return Operand(kind, offset, terms=tuple(term for term in terms if term.kind == "register"))
