/* Preloaded into the nodes for `--fault clock-step`: steps their wall clock, and that of DDS,
 * without the right to set the computer's. The step [s] is an int64 in the file CLOCK_STEP_FILE. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

/* A steady clock counts from boot, so a later deadline can only be on the wall clock. */
#define EARLIEST_WALL_TIME 1000000000

static const int64_t no_step = 0;
static const volatile int64_t *step = &no_step;

__attribute__((constructor)) static void map_step(void) {
  const char *path = getenv("CLOCK_STEP_FILE");
  int file = path ? open(path, O_RDONLY) : -1;
  if (file < 0) return;
  void *mapped = mmap(NULL, sizeof *step, PROT_READ, MAP_SHARED, file, 0);
  if (mapped != MAP_FAILED) step = mapped;
  close(file);
}

int clock_gettime(clockid_t clock, struct timespec *now) {
  int result = (int)syscall(SYS_clock_gettime, clock, now);
  if (result == 0 && clock == CLOCK_REALTIME) now->tv_sec += *step;
  return result;
}

int gettimeofday(struct timeval *now, void *zone) {
  int result = (int)syscall(SYS_gettimeofday, now, zone);
  if (result == 0) now->tv_sec += *step;
  return result;
}

/* The kernel's clock has not stepped, so deadlines are put back on it. */
static struct timespec unstepped(const struct timespec *deadline) {
  return (struct timespec){deadline->tv_sec - *step, deadline->tv_nsec};
}

int sem_timedwait(sem_t *semaphore, const struct timespec *deadline) {
  struct timespec real = unstepped(deadline);
  return sem_clockwait(semaphore, CLOCK_REALTIME, &real);
}

int pthread_mutex_timedlock(pthread_mutex_t *mutex, const struct timespec *deadline) {
  struct timespec real = unstepped(deadline);
  return pthread_mutex_clocklock(mutex, CLOCK_REALTIME, &real);
}

int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                           const struct timespec *deadline) {
  if (deadline->tv_sec < EARLIEST_WALL_TIME)
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, deadline);
  struct timespec real = unstepped(deadline);
  return pthread_cond_clockwait(condition, mutex, CLOCK_REALTIME, &real);
}
