/* What translated Structured Text stands on: its types, its standard functions and its run-time checks. */
#include <math.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>

#include "plc.h"

/* The translator has checked the text. Style warnings on its output would only be noise. */
#pragma clang diagnostic ignored "-Weverything"

typedef bool BOOL;
typedef int32_t DINT;
typedef uint32_t UDINT;
typedef int64_t LINT;
typedef float REAL;
typedef double LREAL;
typedef int64_t TIME; /* in microseconds */

/* The time at which this scan began. */
static TIME clock_us;

typedef struct {
    char present;
    BOOL v_IN;
    TIME v_PT;
    TIME v_ET;
    BOOL v_IS_RUNNING;
    TIME v_STARTED_AT;
} t_TON;

static inline void u_TON(t_TON *self)
{
    if (!self->v_IN || !self->v_IS_RUNNING) {
        self->v_STARTED_AT = clock_us;
    }
    self->v_IS_RUNNING = self->v_IN;
    const TIME elapsed = clock_us - self->v_STARTED_AT;
    self->v_ET = elapsed < self->v_PT ? elapsed : self->v_PT;
}

/* As in matiec, halves go to the even neighbour, and a TIME converts to seconds. */
static inline DINT std_LREAL_TO_DINT(LREAL in) { return (DINT)llrint(in); }
static inline LINT std_LREAL_TO_LINT(LREAL in) { return llrint(in); }
static inline LREAL std_TIME_TO_LREAL(TIME in) { return in / 1e6; }

static inline LINT std_ABS(LINT in) { return in < 0 ? -in : in; }
static inline LINT std_MIN(LINT a, LINT b) { return a < b ? a : b; }
static inline LINT std_MAX(LINT a, LINT b) { return a > b ? a : b; }
static inline LINT std_SEL(BOOL g, LINT in0, LINT in1) { return g ? in1 : in0; }

/* Where the limits cross, this is what matiec gives. The call to std_MIN must stay outside the
 * conditional: inside it, clang 22 at -O2 drops the lower limit. */
static inline LINT std_LIMIT(LINT low, LINT in, LINT high)
{
    const LINT capped = std_MIN(in, high);
    return in > low ? capped : low;
}

static __attribute__((noreturn)) void stop(int line, const char *cause)
{
    fprintf(stderr, "line %d: %s\n", line, cause);
    exit(1);
}

static inline DINT within(DINT index, DINT size, int line)
{
    if (index < 0 || index >= size) {
        stop(line, "an index is out of range");
    }
    return index;
}

static inline LINT divisor(LINT value, int line)
{
    if (value == 0) {
        stop(line, "division by zero");
    }
    return value;
}
