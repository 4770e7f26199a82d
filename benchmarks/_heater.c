/* A heater as an FMU, for both versions of FMI and both interfaces: gain / ((tank.lag s + 1)(sensor_lag s + 1)).
 * Its co-simulation takes one Euler step for each call. Its state is global, as that of many real FMUs is. */
#include <stdbool.h>
#include <stddef.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

enum { OK = 0, ERROR = 3 };

/* The value references, in the order of the model description. */
enum { VALVE, TEMPERATURE, TANK, TANK_RATE, TEMPERATURE_RATE, GAIN, TANK_LAG, SENSOR_LAG, TRIP_LEVEL, FAIL_TIME,
       TRIP_TIME, COUNT };

static double value[COUNT] = {[GAIN] = 1.5, [TANK_LAG] = 40, [SENSOR_LAG] = 10, [TRIP_LEVEL] = 1e9, [FAIL_TIME] = 1e9};
static double now;
static bool tripped;

static void (*log_2)(void *, const char *, int, const char *, const char *, ...);
static void (*log_3)(void *, int, const char *, const char *);

static int evaluate(void) {
    if (now > value[FAIL_TIME]) {
        if (log_2) log_2(NULL, "heater", ERROR, "error", "the tank ran dry");
        if (log_3) log_3(NULL, ERROR, "error", "the tank ran dry");
        return ERROR;
    }
    value[TANK_RATE] = (value[GAIN] * value[VALVE] - value[TANK]) / value[TANK_LAG];
    value[TEMPERATURE_RATE] = (value[TANK] - value[TEMPERATURE]) / value[SENSOR_LAG];
    return OK;
}

static void check_trip(void) {
    if (!tripped && value[TEMPERATURE] >= value[TRIP_LEVEL]) {
        tripped = true;
        value[TRIP_TIME] = now;
    }
}

static int euler_step(double start, double length) {
    now = start + length;
    if (evaluate() != OK) return ERROR;
    value[TANK] += length * value[TANK_RATE];
    value[TEMPERATURE] += length * value[TEMPERATURE_RATE];
    check_trip();
    return OK;
}

static int get(const unsigned *references, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) values[i] = value[references[i]];
    return OK;
}

static int set(const unsigned *references, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) value[references[i]] = values[i];
    return OK;
}

static void *instantiate(void) {
#ifdef CRASH
    __builtin_trap();
#endif
    return value;
}

static const unsigned STATES[] = {TANK, TEMPERATURE};
static const unsigned RATES[] = {TANK_RATE, TEMPERATURE_RATE};

/* A function that is the same in both versions. */
#define BOTH(name, parameters, ...) \
    EXPORT int fmi2##name parameters { __VA_ARGS__; } \
    EXPORT int fmi3##name parameters { __VA_ARGS__; }

BOTH(SetTime, (void *c, double time), now = time; return OK)
BOTH(GetContinuousStates, (void *c, double *x, size_t n), return get(STATES, n, x))
BOTH(SetContinuousStates, (void *c, const double *x, size_t n), return set(STATES, n, x))
BOTH(GetNominalsOfContinuousStates, (void *c, double *x, size_t n), x[0] = x[1] = 1; return OK)
BOTH(GetEventIndicators, (void *c, double *z, size_t n), z[0] = value[TEMPERATURE] - value[TRIP_LEVEL]; return OK)
BOTH(DoStep, (void *c, double start, double length), return euler_step(start, length))

EXPORT void *fmi2Instantiate(const char *name, int kind, const char *guid, const char *resources, void **callbacks) {
    *(void **)&log_2 = callbacks[0];
    return instantiate();
}
EXPORT int fmi2GetReal(void *c, const unsigned *r, size_t n, double *v) { return get(r, n, v); }
EXPORT int fmi2SetReal(void *c, const unsigned *r, size_t n, const double *v) { return set(r, n, v); }
EXPORT int fmi2GetBoolean(void *c, const unsigned *r, size_t n, int *v) { *v = tripped; return OK; }
EXPORT int fmi2GetDerivatives(void *c, double *rates, size_t n) { return evaluate() + get(RATES, n, rates); }
EXPORT int fmi2NewDiscreteStates(void *c) { check_trip(); return OK; }

EXPORT void *fmi3InstantiateModelExchange(const char *name, const char *token, const char *resources, bool visible,
                                          bool logging, void *environment, void *log) {
    *(void **)&log_3 = log;
    return instantiate();
}
EXPORT void *fmi3InstantiateCoSimulation(const char *name, const char *token, const char *resources, bool visible,
                                         bool logging, bool events, bool early, void *needed, size_t count,
                                         void *environment, void *log) {
    *(void **)&log_3 = log;
    return instantiate();
}
EXPORT int fmi3GetFloat64(void *c, const unsigned *r, size_t n, double *v) { return get(r, n, v); }
EXPORT int fmi3SetFloat64(void *c, const unsigned *r, size_t n, const double *v) { return set(r, n, v); }
EXPORT int fmi3GetBoolean(void *c, const unsigned *r, size_t n, bool *v) { *v = tripped; return OK; }
EXPORT int fmi3GetContinuousStateDerivatives(void *c, double *x, size_t n) { return evaluate() + get(RATES, n, x); }
EXPORT int fmi3UpdateDiscreteStates(void *c) { check_trip(); return OK; }
EXPORT int fmi3GetNumberOfContinuousStates(void *c, size_t *n) { *n = 2; return OK; }
EXPORT int fmi3GetNumberOfEventIndicators(void *c, size_t *n) { *n = 1; return OK; }
