/* A made-up FMU of FMI 2 or 3: a lag from `load` to `heat`, stepped by Euler's rule. Its parameters switch on faults. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { LOAD, HEAT, LAG, FAULT, ABOVE, WORK, RATE, GEAR, VARIABLES };
enum { NONE, STALE, STATIC, NO_RESET, LATCH, ERROR, DISCARD, CRASH, HANG, EXIT, CHATTY,
       CLEARS, CLEARS_LATE, STRICT, SCRATCH, SHARED, READS, NOISY, GLITCH, FROZEN, FROZEN_GLITCH, SECONDS, READS_ABOVE, GUESSES };
typedef struct { void (*log)(void*, const char*, int, const char*, const char*, ...); void *a, *b, *c, *env; } Calls;
typedef struct { double v[VARIABLES], drift; Calls calls; } Unit;
static int alive, runs;

static void clear(Unit* u) { for (int i = 0; i < VARIABLES; i++) u->v[i] = i == LAG || i == GEAR; }
static Unit* make(void) { if (alive++) return 0; Unit* u = calloc(1, sizeof(Unit)); clear(u); return u; }
static void say(Unit* u, const char* text) { if (u->calls.log) u->calls.log(u->calls.env, "lag", 1, "note", "%s", text); }
static double rate(Unit* u) { return (2 * u->v[GEAR] * u->v[LOAD] * (1 - u->drift) - u->v[HEAT]) / u->v[LAG]; }

static int reset(Unit* u) {
  int fault = u->v[FAULT], beyond = u->v[LOAD] > u->v[ABOVE];
  if (fault == STALE) u->drift += 1e-5;
  if (fault == LATCH && beyond) u->drift = 0.5;
  clear(u);
  return fault == NO_RESET ? 3 : 0;
}

/* A strict one takes no input before it initialises, as FMI 2 has it. */
static int enter(Unit* u) {
  if (u->v[FAULT] == STRICT && u->v[LOAD]) return 3;
  if (u->v[FAULT] == CLEARS) u->v[LOAD] = 0;
  return 0;
}
static int leave(Unit* u) {
  if (u->v[FAULT] == CLEARS_LATE) u->v[LOAD] = 0;
  if (u->v[FAULT] == GUESSES) u->v[HEAT] = 0;
  if (u->v[FAULT] == SECONDS) { srand48(time(0)); u->drift = drand48(); }
  return 0;
}

/* It hands its input to a solver through a file. */
static void pass_through(Unit* u, const char* path) {
  FILE* file = fopen(path, "r+b");
  if (!file) file = fopen(path, "wb");
  fwrite(&u->v[LOAD], sizeof(double), 1, file); fclose(file);
  usleep(3000);
  file = fopen(path, "rb"); fread(&u->v[LOAD], sizeof(double), 1, file); fclose(file);
}

/* Uniform from 0 to 1, and seeded by the clock. */
static double chance(void) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  srand48(now.tv_nsec); drand48();
  return drand48();
}

static int step(Unit* u, double time, double size) {
  int fault = u->v[FAULT];
  if (fault == STATIC && !time) u->drift = 1e-5 * runs++;
  if (fault == CHATTY) { say(u, "all is well"); puts("stepping"); fflush(stdout); }
  if (fault == SCRATCH) pass_through(u, "solver.in");
  if (fault == SHARED) pass_through(u, getenv("LAG_FILE"));
  if (fault == READS && !access("gear.txt", R_OK)) u->v[GEAR] = 3;
  if (fault == READS_ABOVE && !access("../data/gear.txt", R_OK)) u->v[GEAR] = 3;
  if (fault == NOISY) u->v[LOAD] += chance();
  if (fault == GLITCH) u->v[LOAD] += chance() < 0.05;
  if (fault == FROZEN) u->v[LOAD] += rand() / (double)RAND_MAX;
  if (fault == FROZEN_GLITCH) u->v[LOAD] += rand() < RAND_MAX / 20;
  if (u->v[LOAD] > u->v[ABOVE]) switch (fault) {
    case ERROR: say(u, "the solver stalled"); return 3;
    case DISCARD: return 2;
    case CRASH: *(volatile int*)0 = 1;
    case HANG: for (;;) sleep(1);
    case EXIT: exit(0);
  }
  for (volatile double i = 0; i < u->v[WORK]; i++) {}
  u->v[HEAT] += size * rate(u);
  return 0;
}

#define EACH(type, change) (Unit* u, const unsigned* r, size_t n, type* x) { while (n--) change; return 0; }
#define SET u->v[r[n]] = x[n]
#define GET x[n] = r[n] == RATE ? rate(u) : u->v[r[n]]

Unit* fmi2Instantiate(char* n, int k, char* g, char* r, Calls* calls) { Unit* u = make(); if (u) u->calls = *calls; return u; }
void fmi2FreeInstance(Unit* u) { alive--; free(u); }
int fmi2Reset(Unit* u) { return reset(u); }
int fmi2EnterInitializationMode(Unit* u) { return enter(u); }
int fmi2ExitInitializationMode(Unit* u) { return leave(u); }
int fmi2DoStep(Unit* u, double time, double size) { return step(u, time, size); }
int fmi2SetReal EACH(double, SET)
int fmi2SetInteger EACH(int, SET)
int fmi2GetReal EACH(double, GET)
int fmi2GetContinuousStates(Unit* u, double* x) { *x = u->v[HEAT]; return 0; }
int fmi2SetContinuousStates(Unit* u, double* x) { u->v[HEAT] = *x; return 0; }
int fmi2GetDerivatives(Unit* u, double* x) { *x = rate(u); return 0; }
int fmi2GetNominalsOfContinuousStates(Unit* u, double* x) { *x = 1; return 0; }

Unit* fmi3InstantiateCoSimulation(void) { return make(); }
void fmi3FreeInstance(Unit* u) { fmi2FreeInstance(u); }
int fmi3Reset(Unit* u) { return reset(u); }
int fmi3EnterInitializationMode(Unit* u) { return enter(u); }
int fmi3ExitInitializationMode(Unit* u) { return leave(u); }
int fmi3DoStep(Unit* u, double time, double size) { return step(u, time, size); }
int fmi3SetFloat64 EACH(double, SET)
int fmi3SetUInt8 EACH(uint8_t, SET)
int fmi3GetFloat64 EACH(double, GET)
