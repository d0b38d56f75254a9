"""What sm_86's instructions do, but for those that jump or wait.

NVIDIA publishes their names only. Their meanings are inferred, and the tests confirm them by
running whole kernels against the oracle. Each takes the `Lanes`, its modifiers and its operands.
"""

import operator

import numpy as np

from .lanes import I32, I64, U32, U64, WARP, anywhere, joined

F32, F64 = np.float32, np.float64
MEANINGS = {}

_COMPARISONS = {
    name.upper(): getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")
}
_LOGIC = {"AND": operator.and_, "OR": operator.or_, "XOR": operator.xor}
_ROUNDINGS = {"TRUNC": np.trunc, "FLOOR": np.floor, "CEIL": np.ceil}
_WORDS, _STACK_POINTER = {"64": 2, "128": 4}, 1
_INTEGERS = {"U32": U32, "U64": U64, "S64": I64}


def means(*names):
    """Also of the forms for uniform registers, whose names start with a U."""

    def register(function):
        MEANINGS.update({prefix + name: function for name in names for prefix in ("", "U")})
        return function

    return register


def _chosen(table, modifiers, default=None):
    return next((table[name] for name in modifiers if name in table), default)


def _predicates_first(operands):
    count = next(i for i, operand in enumerate(operands) if operand.kind != "predicate")
    return operands[:count], operands[count:]


def _high(value):
    return (value >> U64(32)).astype(U32)


@means("NOP", "YIELD", "DEPBAR")
def nothing(lanes, modifiers, *operands):
    pass


@means("MOV", "S2R", "S2UR", "R2UR")
def move(lanes, modifiers, target, source, *_):
    lanes.write(target, lanes.unsigned(source))


@means("CS2R")
def clear_pair(lanes, modifiers, target, source):
    lanes.write(target, lanes.pair(source))


@means("LDC")
def load_constant(lanes, modifiers, target, source):
    if {"U8", "S8", "U16", "S16"} & set(modifiers):
        raise NotImplementedError(modifiers)
    lanes.write(target, lanes.pair(source) if "64" in modifiers else lanes.word(source))


@means("HFMA2")
def move_halves(lanes, modifiers, target, a, b, high, low):
    """Only as the compiler's other way to set a constant: 0 * 0 + (high, low)."""
    assert not lanes.word(a).any() and not lanes.word(b).any()
    lanes.write(
        target, lanes.filled(int(np.array([low.value, high.value], np.float16).view(U32)[0]))
    )


@means("SEL", "FSEL")
def select(lanes, modifiers, target, a, b, condition):
    def bits(operand):
        is_real = isinstance(operand.value, float) or operand.prefix in ("-", "|", "-|")
        return lanes.real(operand).view(U32) if is_real else lanes.word(operand)

    lanes.write(target, np.where(lanes.truth(condition), bits(a), bits(b)))


# Reals


def _rounded(exact, modifiers, dtype):
    """From a wider type, in the direction that the modifiers name."""
    nearest = exact.astype(dtype)
    toward = _chosen({"RP": np.inf, "RM": -np.inf, "RZ": 0}, modifiers)
    if toward is None:
        return nearest
    overshot = (nearest > exact) & (toward < exact) | (nearest < exact) & (toward > exact)
    return np.where(overshot, np.nextafter(nearest, dtype(toward)), nearest)


def _arithmetic(name, dtype, wider, function):
    @means(name)
    def calculate(lanes, modifiers, target, *sources):
        first, *others = (lanes.real(source, dtype) for source in sources)
        if len(others) == 1 and not modifiers:
            return lanes.write(target, function(first, *others))
        scale = _chosen({"D2": 0.5, "D4": 0.25, "M2": 2, "M4": 4, "M8": 8}, modifiers, 1)
        result = _rounded(function(first.astype(wider), *others) * scale, modifiers, dtype)
        if "SAT" in modifiers:
            result = np.fmin(np.fmax(result, dtype(0)), dtype(1))
        return lanes.write(target, result)


for _letter, _types in (("F", (F32, F64)), ("D", (F64, np.longdouble))):
    _arithmetic(f"{_letter}ADD", *_types, operator.add)
    _arithmetic(f"{_letter}MUL", *_types, operator.mul)
    _arithmetic(f"{_letter}FMA", *_types, lambda a, b, c: a * b + c)


@means("MUFU")
def special_function(lanes, modifiers, target, source):
    name = modifiers[0]
    function = {"EX2": np.exp2, "RCP": np.reciprocal, "RSQ": lambda x: x**-0.5}[name[:3]]
    if name.endswith("64H"):  # on the high half of a double
        is_number = source.kind == "number"
        high = (
            _high(lanes.real(source, F64).view(U64)) if is_number else lanes.real(source).view(U32)
        )
        return lanes.write(target, _high(function(joined(0 * high, high).view(F64)).view(U64)))
    result = function(lanes.real(source))
    return lanes.write(target, result * (abs(result) >= np.finfo(F32).tiny))


@means("FCHK")
def needs_slow_division(lanes, modifiers, target, a, b):
    sizes = abs(np.stack([lanes.real(a), lanes.real(b)]))
    lanes.decide(target, ~((sizes > 2.0**-60) & (sizes < 2.0**60)).all(0))


@means("FMNMX")
def real_extreme(lanes, modifiers, target, a, b, wants_least):
    x, y = lanes.real(a), lanes.real(b)
    lanes.write(target, np.where(lanes.truth(wants_least), np.fmin(x, y), np.fmax(x, y)))


@means("I2F", "I2FP")
def to_real(lanes, modifiers, target, source):
    kind = _chosen(_INTEGERS, modifiers, I32)
    value = (lanes.pair(source) if kind in (U64, I64) else lanes.unsigned(source)).view(kind)
    dtype = F64 if "F64" in modifiers else F32
    lanes.write(target, _rounded(value.astype(np.longdouble), modifiers, dtype))


@means("F2I")
def to_integer(lanes, modifiers, target, source):
    kind = _chosen(_INTEGERS, modifiers, I32)
    value = lanes.real(source, F64 if "F64" in modifiers else F32).astype(np.longdouble)
    whole = np.nan_to_num(_chosen(_ROUNDINGS, modifiers, np.rint)(value))
    lanes.write(target, whole.clip(np.iinfo(kind).min, np.iinfo(kind).max).astype(kind))


@means("FRND")
def round_real(lanes, modifiers, target, source):
    value = lanes.real(source, F64 if "F64" in modifiers else F32)
    lanes.write(target, _chosen(_ROUNDINGS, modifiers, np.rint)(value))


@means("F2F")
def convert_real(lanes, modifiers, target, source):
    to, given = ({"F32": F32, "F64": F64}[name] for name in modifiers[:2])
    lanes.write(target, lanes.real(source, given).astype(to))


# Comparisons


def _conclude(lanes, modifiers, holds, if_so, if_not, other):
    combine, other = _chosen(_LOGIC, modifiers), lanes.truth(other)
    results = combine(holds, other), combine(~holds, other)
    lanes.decide(if_so, results[0])
    lanes.decide(if_not, results[1])


def _holds(test, x, y):
    unordered = np.isnan(x) | np.isnan(y)
    if test in ("NAN", "NUM"):
        return unordered == (test == "NAN")
    return np.where(unordered, test.endswith("U"), _COMPARISONS[test[:2]](x, y))


def _real_comparison(name, dtype):
    @means(name)
    def compare(lanes, modifiers, if_so, if_not, a, b, other):
        holds = _holds(modifiers[0], lanes.real(a, dtype), lanes.real(b, dtype))
        _conclude(lanes, modifiers, holds, if_so, if_not, other)


@means("FSET")
def compare_to_real(lanes, modifiers, target, a, b, other):
    """Only as .BF, which gives 1.0 or 0.0."""
    assert modifiers[0] == "BF"
    holds = _holds(modifiers[1], lanes.real(a), lanes.real(b))
    lanes.write(target, _chosen(_LOGIC, modifiers)(holds, lanes.truth(other)).astype(F32))


_real_comparison("FSETP", F32)
_real_comparison("DSETP", F64)


@means("ISETP")
def compare_integers(lanes, modifiers, if_so, if_not, a, b, other, of_low_words=None):
    x, y = map(lanes.unsigned if "U32" in modifiers else lanes.signed, (a, b))
    holds = _COMPARISONS[modifiers[0]](x, y)
    if "EX" in modifiers:
        holds = np.where(x == y, lanes.truth(of_low_words), holds)
    _conclude(lanes, modifiers, holds, if_so, if_not, other)


# Integers


@means("IADD3")
def add(lanes, modifiers, target, *operands):
    carries_out, sources = _predicates_first(operands)
    total = sum(map(lanes.addend if carries_out else lanes.unsigned, sources[:3]))
    total = sum(map(lanes.truth, sources[3:]), total)
    lanes.write(target, total.astype(U32))
    for count, carry in enumerate(carries_out):
        lanes.decide(carry, _high(total) > count)


@means("IMAD")
def multiply_add(lanes, modifiers, target, *operands):
    carries_out, (a, b, c, *carries) = _predicates_first(operands)
    if "WIDE" not in modifiers and "HI" not in modifiers:
        total = lanes.unsigned(a) * lanes.unsigned(b) + lanes.unsigned(c)
        return lanes.write(target, sum(map(lanes.truth, carries), total))
    if "U32" in modifiers:
        product = lanes.unsigned(a).astype(U64) * lanes.unsigned(b)
    else:
        product = (lanes.signed(a).astype(I64) * lanes.signed(b)).view(U64)
    addend = -lanes.pair(c) if "-" in c.prefix else lanes.pair(c)
    total = sum(map(lanes.truth, carries), product + addend)
    for carry in carries_out:
        lanes.decide(carry, total < product)
    return lanes.write(target, total if "WIDE" in modifiers else _high(total))


@means("LEA")
def shift_add(lanes, modifiers, target, *operands):
    carries_out, sources = _predicates_first(operands)
    carries = [lanes.truth(source) for source in sources if source.kind == "predicate"]
    a, b, *upper, shift = (source for source in sources if source.kind != "predicate")
    shifted = lanes.word(a) << U32(shift.value)
    if "HI" in modifiers:
        high = lanes.word(upper[0]) if upper else (lanes.word(a).view(I32) >> 31).view(U32)
        shifted = _high(joined(lanes.word(a), high) << U64(shift.value))
    term = (~shifted if a.prefix else shifted).astype(U64) + U64("-" in a.prefix)
    total = sum(carries, term + lanes.addend(b))
    lanes.write(target, total.astype(U32))
    for carry in carries_out:
        lanes.decide(carry, _high(total) > 0)


@means("IMNMX")
def integer_extreme(lanes, modifiers, target, a, b, wants_least):
    x, y = map(lanes.unsigned if "U32" in modifiers else lanes.signed, (a, b))
    lanes.write(target, np.where(lanes.truth(wants_least), np.minimum(x, y), np.maximum(x, y)))


@means("IABS")
def absolute(lanes, modifiers, target, source):
    lanes.write(target, abs(lanes.signed(source)))


# Bits


def _by_table(table, a, b, c):
    """Bit 4a + 2b + c of the table is the result for those inputs."""
    result = a ^ a
    for row in range(8):
        if table >> row & 1:
            result |= (a if row & 4 else ~a) & (b if row & 2 else ~b) & (c if row & 1 else ~c)
    return result


@means("LOP3")
def logic(lanes, modifiers, *operands):
    if_any, (target, a, b, c, table, other) = _predicates_first(operands)
    result = _by_table(table.value, *map(lanes.unsigned, (a, b, c)))
    for predicate in if_any:
        lanes.decide(predicate, (result != 0) | lanes.truth(other))
    lanes.write(target, result)


@means("PLOP3")
def predicate_logic(lanes, modifiers, first, second, a, b, c, first_table, second_table):
    inputs = [lanes.signed(x) < 0 if x.kind == "register" else lanes.truth(x) for x in (a, b, c)]
    results = [_by_table(table.value, *inputs) for table in (first_table, second_table)]
    lanes.decide(first, results[0])
    lanes.decide(second, results[1])


@means("SHF")
def funnel_shift(lanes, modifiers, target, low, shift, high):
    most = 64 if {"U64", "S64"} & set(modifiers) else 32
    count = lanes.word(shift) % most if "W" in modifiers else lanes.word(shift).clip(None, most)
    both = joined(lanes.word(low), lanes.word(high))
    if "L" in modifiers:
        both = both << count.astype(U64)
    elif {"S32", "S64"} & set(modifiers):
        both = (both.view(I64) >> count.astype(I64)).view(U64)
    else:
        both = both >> count.astype(U64)
    lanes.write(target, _high(both) if "HI" in modifiers else both.astype(U32))


@means("PRMT")
def permute_bytes(lanes, modifiers, target, low, choices, high):
    both, result = joined(lanes.word(low), lanes.word(high)), lanes.filled(0)
    for place in range(4):
        choice = lanes.word(choices) >> 4 * place & 15
        byte = (both >> (choice % 8 * 8).astype(U64)).astype(U32) & 255
        result = result | np.where(choice < 8, byte, (byte >> 7) * U32(255)) << 8 * place
    lanes.write(target, result)


def _bits(words):
    return words[:, None] >> np.arange(32, dtype=U32) & 1


def _from_bits(bits):
    return (bits.astype(U32) << np.arange(bits.shape[1], dtype=U32)).sum(1, dtype=U32)


@means("POPC")
def count_bits(lanes, modifiers, target, source):
    lanes.write(target, _bits(lanes.unsigned(source)).sum(1, dtype=U32))


@means("BREV")
def reverse_bits(lanes, modifiers, target, source):
    lanes.write(target, _from_bits(_bits(lanes.word(source))[:, ::-1]))


@means("FLO")
def highest_bit(lanes, modifiers, target, source):
    place = np.frexp(lanes.unsigned(source).astype(F64))[1].astype(I32) - 1
    lanes.write(target, np.where(place >= 0, 31 - place, place) if "SH" in modifiers else place)


@means("BMSK")
def bit_mask(lanes, modifiers, target, first, count):
    first, count = (lanes.word(each).clip(None, 32).astype(U64) for each in (first, count))
    lanes.write(target, ((U64(1) << count) - U64(1) << first).astype(U32))


@means("SGXT")
def extend(lanes, modifiers, target, source, bits):
    kind, unused = U32 if "U32" in modifiers else I32, 32 - bits.value
    lanes.write(target, (lanes.word(source) << unused).view(kind) >> unused)


@means("P2R")
def save_predicates(lanes, modifiers, target, _, base, which):
    shift = 8 * int(modifiers[0][1]) if modifiers else 0
    saved, which = _from_bits(lanes.predicates[:7].T) << shift, lanes.word(which) << shift
    lanes.write(target, lanes.word(base) & ~which | saved & which)


@means("R2P")
def restore_predicates(lanes, modifiers, first, source, which):
    bits = _bits(lanes.word(source) >> 8 * int(source.suffix[1:] or 0))
    for row in range(7):
        if which.value >> row & 1:
            lanes.decide(first._replace(value=row), bits[:, row] > 0)


# Warps


@means("SHFL")
def shuffle(lanes, modifiers, _, target, source, by, __):
    if (anywhere(lanes.active()) != lanes.active()).any():
        raise RuntimeError("a shuffle by part of a warp")
    move = {"UP": operator.sub, "DOWN": operator.add, "BFLY": operator.xor}[modifiers[0]]
    other = move(lanes.lane, lanes.word(by))
    apart = (other - lanes.lane) * ((other >= 0) & (other < WARP))
    lanes.write(target, lanes.word(source)[np.arange(lanes.count) + apart])


@means("VOTE", "VOTEU")
def vote(lanes, modifiers, *operands):
    *ballots, outcome, condition = operands
    ayes, noes = (lanes.active() & (lanes.truth(condition) == side) for side in (True, False))
    for ballot in ballots:
        lanes.write(ballot, _from_bits(ayes.reshape(-1, WARP)).repeat(WARP))
    lanes.decide(outcome, anywhere(ayes) if "ANY" in modifiers else ~anywhere(noes))


# Memory


def _cells(lanes, modifiers, address, *, is_shared):
    """An array, the active lanes' indices in it, and how many words each moves."""
    if {"U8", "S8", "U16", "S16"} & set(modifiers):
        raise NotImplementedError(modifiers)
    words = _chosen(_WORDS, modifiers, 1)
    at = np.full(lanes.count, address.value, I64)
    for term in address.terms:
        if is_shared:
            at += lanes.signed(term).astype(I64) * int(term.suffix[1:] or 1)
        else:
            at += lanes.word(term) if term.suffix == "U32" else lanes.pair(term).view(I64)
    if is_shared:
        return *lanes.memory.in_shared(at, words, lanes.active(), lanes.slot), words
    return *lanes.memory.in_global(at[lanes.active()], words), words


def _transfers(letter, *, is_shared):
    @means(f"LD{letter}")
    def load(lanes, modifiers, target, address):
        cells, at, words = _cells(lanes, modifiers, address, is_shared=is_shared)
        for word in range(words):
            lanes.registers[target.value + word][lanes.active()] = cells[at + word]

    @means(f"ST{letter}")
    def store(lanes, modifiers, address, source):
        cells, at, words = _cells(lanes, modifiers, address, is_shared=is_shared)
        for word in range(words):
            cells[at + word] = lanes.word(source, word)[lanes.active()]


_transfers("S", is_shared=True)
_transfers("G", is_shared=False)


@means("STL")
def spill(lanes, modifiers, address, source):
    for word, place in enumerate(_stack_places(modifiers, address)):
        before = lanes.local.get(place, lanes.filled(0))
        lanes.local[place] = np.where(lanes.active(), lanes.word(source, word), before)


@means("LDL")
def unspill(lanes, modifiers, target, address):
    for word, place in enumerate(_stack_places(modifiers, address)):
        lanes.write(target, lanes.local.get(place, lanes.filled(0)), word)


def _stack_places(modifiers, address):
    """Only at fixed distances from the stack pointer: no array is indexed at run time."""
    assert [term.value for term in address.terms] == [_STACK_POINTER]
    return range(address.value, address.value + 4 * _chosen(_WORDS, modifiers, 1), 4)
