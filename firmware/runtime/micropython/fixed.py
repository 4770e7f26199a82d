"""Exact fixed-point arithmetic in which no value needs more than 31 bits.

A 32-bit board keeps such integers off the heap, and viper code computes them as bytecode does.

`acc` is an array of five cells. The first four hold a 64-bit sum: three limbs of 15 bits, lowest first, then
the rest plus _BIAS. The last counts saturations. No cell is ever negative, because on a 64-bit computer a
ptr32 does not extend the sign.
"""

from micropython import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    ptr32 = array[int]

_WORD_MAX = const(0x1FFFFFFF)
_WORD_MIN = const(-0x20000000)
_SIGN = const(0x20000000)
_LIMB = const(0x7FFF)
_TWO_LIMBS = const(0x3FFFFFFF)
_BIAS = const(0x40000)
_SATURATIONS = const(4)


def clear(acc: ptr32) -> None:
    """Set the sum and the count of saturations to zero."""
    acc[0] = 0
    acc[1] = 0
    acc[2] = 0
    acc[3] = _BIAS
    acc[_SATURATIONS] = 0


def saturations(acc: ptr32) -> int:
    return acc[_SATURATIONS]


def mac(acc: ptr32, a: int, b: int) -> None:
    """Add a * b to the sum. Both are words, and `a` may be a negated one."""
    a_low = a & _LIMB
    b_low = b & _LIMB
    a >>= 15
    b >>= 15
    limb = acc[0] + a_low * b_low
    acc[0] = limb & _LIMB
    limb = acc[1] + (limb >> 15) + a * b_low + a_low * b
    acc[1] = limb & _LIMB
    limb = acc[2] + (limb >> 15) + a * b
    acc[2] = limb & _LIMB
    acc[3] += limb >> 15


def dot(acc: ptr32, sign: int, count: int, left: ptr32, i: int, di: int, right: ptr32, j: int, dj: int) -> None:
    """Add sign * left[i + n * di] * right[j + n * dj] to the sum, for each n below `count`."""
    first = acc[0]
    second = acc[1]
    third = acc[2]
    while count > 0:
        a = (((left[i] & _TWO_LIMBS) ^ _SIGN) - _SIGN) * sign
        b = ((right[j] & _TWO_LIMBS) ^ _SIGN) - _SIGN
        a_low = a & _LIMB
        b_low = b & _LIMB
        a >>= 15
        b >>= 15
        first += a_low * b_low
        second += (first >> 15) + a * b_low + a_low * b
        third += (second >> 15) + a * b
        acc[3] += third >> 15
        first &= _LIMB
        second &= _LIMB
        third &= _LIMB
        i += di
        j += dj
        count -= 1
    acc[0] = first
    acc[1] = second
    acc[2] = third


def rounded(acc: ptr32, shift: int) -> int:
    """The sum / 2^shift as a word: halves are rounded up, and it saturates. The sum is then zero."""
    # The sum is top * 2^60 + high * 2^30 + low.
    top = acc[3] - _BIAS
    low = acc[0] | acc[1] << 15
    high = acc[2] | (top & _LIMB) << 15
    top >>= 15
    acc[0] = 0
    acc[1] = 0
    acc[2] = 0
    acc[3] = _BIAS
    half = 0
    while shift > 0:
        bits = 29
        if shift < bits:
            bits = shift
        mask = (1 << bits) - 1
        half = low >> (bits - 1) & 1
        low = low >> bits | (high & mask) << (30 - bits)
        high = high >> bits | (top & mask) << (30 - bits)
        top >>= bits
        shift -= bits
    if top == 0 and high == 0 and low <= _WORD_MAX - half:
        return low + half
    if top == -1 and high == _TWO_LIMBS and low >= _SIGN - half:
        return low - _TWO_LIMBS - 1 + half
    acc[_SATURATIONS] += 1
    if top < 0:
        return _WORD_MIN
    return _WORD_MAX


def divide(acc: ptr32, top: int, bottom: int, shift: int) -> int:
    """top * 2^shift / bottom as a word, halves rounded away from zero. Division by zero saturates."""
    sign = 1
    if top < 0:
        top = 0 - top
        sign = -1
    if bottom < 0:
        bottom = 0 - bottom
        sign = 0 - sign
    if bottom == 0:
        size = _TWO_LIMBS
    elif shift < 0:
        size = ((top // bottom >> (-1 - shift)) + 1) >> 1
    else:
        # Long division, a bit at a time. It stops once the quotient is sure to saturate.
        size = top // bottom
        top -= size * bottom
        while shift > 0 and size <= _SIGN >> 1:
            size <<= 1
            top <<= 1
            if top >= bottom:
                top -= bottom
                size += 1
            shift -= 1
        if shift > 0:
            size = _TWO_LIMBS
        elif top << 1 >= bottom:
            size += 1
    size *= sign
    if size >= _WORD_MIN and size <= _WORD_MAX:
        return size
    acc[_SATURATIONS] += 1
    if size < 0:
        return _WORD_MIN
    return _WORD_MAX


def saturate(acc: ptr32, value: int) -> int:
    if value >= _WORD_MIN and value <= _WORD_MAX:
        return value
    acc[_SATURATIONS] += 1
    if value < 0:
        return _WORD_MIN
    return _WORD_MAX


def clamp(value: int, low: int, high: int) -> int:
    if value < low:
        value = low
    if value > high:
        return high
    return value
