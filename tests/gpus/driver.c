/* A stand-in for libcuda.so.1 that prints each call as a line of JSON, for NVIDIA's real bindings
 * to load. It has two devices of compute capability 8.6. The call that NLM_FAILING names fails. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { kOutOfMemory = 2, kInvalidContext = 201, kMajor = 75, kMinor = 76, kSharedOptIn = 97 };
enum { kStaticShared = 1 };

static _Thread_local intptr_t contexts[8];
static _Thread_local int depth;

#define RECORD(format, ...)                                                                     \
  printf("{\"call\": \"%s\", \"context\": %ld, " format "}\n", __func__, (long)contexts[depth], \
         __VA_ARGS__);                                                                          \
  fflush(stdout);                                                                               \
  if (getenv("NLM_FAILING") && !strcmp(getenv("NLM_FAILING"), __func__)) return kOutOfMemory

static int cuInit(unsigned flags) {
  RECORD("\"flags\": %u", flags);
  return 0;
}
static int cuDeviceGet(int* device, int ordinal) {
  RECORD("\"ordinal\": %d", ordinal);
  return *device = 10 + ordinal, 0;
}
static int cuDeviceGetAttribute(int* value, int attribute, int device) {
  RECORD("\"device\": %d", device);
  *value = attribute == kMajor         ? 8
           : attribute == kMinor       ? 6
           : attribute == kSharedOptIn ? 101376
                                       : -1;
  return 0;
}
static int cuDevicePrimaryCtxRetain(intptr_t* context, int device) {
  RECORD("\"device\": %d", device);
  return *context = 100 + device, 0;
}
static int cuCtxPushCurrent(intptr_t context) { return contexts[++depth] = context, 0; }
static int cuCtxPopCurrent(intptr_t* context) {
  if (!depth) return kInvalidContext;
  *context = contexts[depth--];
  RECORD("\"depth\": %d", depth);
  return 0;
}
static int cuModuleLoadData(intptr_t* module, const char* image) {
  RECORD("\"is_elf\": %d", !memcmp(image, "\177ELF", 4));
  return *module = 200, 0;
}
static int cuModuleGetFunction(intptr_t* function, intptr_t module, const char* name) {
  RECORD("\"module\": %ld, \"name\": \"%s\"", (long)module, name);
  return *function = 300, 0;
}
static int cuFuncGetAttribute(int* value, int attribute, intptr_t function) {
  RECORD("\"function\": %ld", (long)function);
  return *value = attribute == kStaticShared ? 16 : -1, 0;
}
static int cuFuncSetAttribute(intptr_t function, int attribute, int value) {
  RECORD("\"function\": %ld, \"attribute\": %d, \"value\": %d", (long)function, attribute, value);
  return 0;
}
static int cuLaunchKernel(intptr_t function, unsigned gx, unsigned gy, unsigned gz, unsigned bx,
                          unsigned by, unsigned bz, unsigned shared, intptr_t stream,
                          void** parameters, void** extra) {
  RECORD(
      "\"function\": %ld, \"grid\": [%u, %u, %u], \"block\": [%u, %u, %u], \"shared\": %u, "
      "\"stream\": %ld, \"first_member\": %ld, \"has_extra\": %d",
      (long)function, gx, gy, gz, bx, by, bz, shared, (long)stream, (long)*(intptr_t*)parameters[0],
      extra != NULL);
  return 0;
}

int cuGetProcAddress_v2(const char* name, void** address, int version, uint64_t flags,
                        int* status) {
#define OFFER(function) \
  if (!strcmp(name, #function)) *address = (void*)function
  *address = NULL;
  OFFER(cuInit);
  OFFER(cuDeviceGet);
  OFFER(cuDeviceGetAttribute);
  OFFER(cuDevicePrimaryCtxRetain);
  OFFER(cuCtxPushCurrent);
  OFFER(cuCtxPopCurrent);
  OFFER(cuModuleLoadData);
  OFFER(cuModuleGetFunction);
  OFFER(cuFuncGetAttribute);
  OFFER(cuFuncSetAttribute);
  OFFER(cuLaunchKernel);
  if (status) *status = *address == NULL;
  return 0;
}
