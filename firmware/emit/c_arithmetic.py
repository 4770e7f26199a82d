"""The text of the C functions that do a kernel's arithmetic. A generated `law.c` holds those that it uses."""

from firmware.kernel.program import WORD_BITS

# From a shift of this many bits, the limits of a word fall in the upper half of the 64-bit sum.
_UPPER_HALF_SHIFT = 32 - WORD_BITS

PRELUDE = f"""\
/* Every word lies within these limits. That is what keeps each sum inside 64 bits. */
#define WORD_MAX ((INT32_C(1) << {WORD_BITS}) - 1)
#define WORD_MIN (-WORD_MAX - 1)

/* C99 leaves it to the compiler whether >> keeps the sign. This fails to compile where it does not. */
typedef char shift_keeps_the_sign[(INT64_C(-3) >> 1) == -2 ? 1 : -1];

#if defined(__ARM_ARCH_6M__)
/* Cortex-M0 has no long multiply. Words have 30 bits, so four 32-bit products of halves are exact. */
static __attribute__((noinline, unused)) int64_t mac(int64_t sum, int32_t a, int32_t b)
{{
    const int32_t a_high = a >> 16;
    const int32_t a_low = a & 0xFFFF;
    const int32_t b_high = b >> 16;
    const int32_t b_low = b & 0xFFFF;
    const int32_t middle = (a_high * b_low) + (a_low * b_high);
    const int32_t high = (a_high * b_high) + (middle >> 16);
    const uint32_t low = (uint32_t)a_low * (uint32_t)b_low;
    const uint32_t middle_low = (uint32_t)middle << 16;
    const uint64_t ends = ((uint64_t)(uint32_t)high << 32) | low;
    const uint64_t total = (uint64_t)sum + ends + middle_low;
    return (int64_t)total;
}}
#define MAC(a, b) (acc = mac(acc, (a), (b)))
#else
#define MAC(a, b) (acc += (int64_t)(a) * (b))
#endif

/* Out of line, so that a value that fits costs one comparison and one branch. */
#if defined(__GNUC__)
__attribute__((noinline, cold))
#endif
static int32_t saturated(int32_t sign, uint32_t *saturations)
{{
    ++*saturations;
    return (sign < 0) ? WORD_MIN : WORD_MAX;
}}

static inline int32_t saturate(int32_t value, uint32_t *saturations)
{{
    return ((value >= WORD_MIN) && (value <= WORD_MAX)) ? value : saturated(value, saturations);
}}
"""

NARROW = f"""\
/* sum >> shift, saturated. From a shift of {_UPPER_HALF_SHIFT}, the sum's upper half alone tells whether it fits. */
#if defined(__GNUC__)
__attribute__((always_inline))
#endif
static inline int32_t narrow(int64_t sum, int32_t shift, uint32_t *saturations)
{{
    const int32_t upper = (int32_t)(sum >> 32);
    const int64_t value = sum >> shift;
    const int32_t limit = (shift < {_UPPER_HALF_SHIFT}) ? 0 : (INT32_C(1) << (shift - {_UPPER_HALF_SHIFT}));
    return ((limit != 0) ? ((upper >= -limit) && (upper < limit)) : ((value >= WORD_MIN) && (value <= WORD_MAX)))
        ? (int32_t)value
        : saturated(upper, saturations);
}}
"""

STORED = """\
/* The table itself. On Thumb-2, Clang is kept from knowing that. It would build each entry from two
 * instructions, where one instruction loads two entries. */
static inline const int32_t *stored(const int32_t *table)
{
    const int32_t *same = table;
#if defined(__clang__) && defined(__thumb2__)
    __asm__("" : "+r"(same));
#endif
    return same;
}
"""

CLAMP = """\
static inline int32_t clamp(int32_t value, int32_t low, int32_t high)
{
    const int32_t raised = (value < low) ? low : value;
    return (raised > high) ? high : raised;
}
"""

SELECT = """\
static inline int32_t if_above(int32_t left, int32_t right, int32_t then, int32_t otherwise)
{
    return (left > right) ? then : otherwise;
}
"""

DIVIDE = """\
/* top x 2^shift / bottom, halves rounded away from zero. Division by zero saturates. */
static int32_t divide(int32_t top, int32_t bottom, int32_t shift, uint32_t *saturations)
{
    const int32_t top_size = (top < 0) ? -top : top;
    const int32_t bottom_size = (bottom < 0) ? -bottom : bottom;
    const uint64_t over = (uint64_t)top_size << ((shift > 0) ? shift : 0);
    const uint64_t under = (uint64_t)bottom_size << ((shift < 0) ? -shift : 0);
    const uint64_t quotient = (under != 0U) ? ((over + (under / 2U)) / under) : (uint64_t)INT32_MAX;
    const int64_t size = (int64_t)quotient;
    return narrow(((top < 0) != (bottom < 0)) ? -size : size, 0, saturations);
}
"""
