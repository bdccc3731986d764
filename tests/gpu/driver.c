/* A stand-in for libcuda.so.1. It takes modules, checks each launch against an A100's limits, and runs nothing. */

#include <stdlib.h>
#include <string.h>

#include "cuda.h"

#define SHARED_BYTES 166912

long modules, launches;

typedef struct {
  int shared_limit;
} Function;

CUresult cuModuleLoadData(CUmodule *module, const void *image) {
  if (memcmp(image, "\177ELF", 4)) return CUDA_ERROR_INVALID_IMAGE;
  *module = (CUmodule)++modules;
  return CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction *function, CUmodule module, const char *name) {
  Function *made = malloc(sizeof(Function));
  made->shared_limit = 48 << 10;
  *function = (CUfunction)made;
  return CUDA_SUCCESS;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
  if (attribute == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES) ((Function *)function)->shared_limit = value;
  return value <= SHARED_BYTES ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

CUresult cuFuncGetAttribute(int *value, CUfunction_attribute attribute, CUfunction function) {
  *value = attribute == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? 1024 : 0;
  return CUDA_SUCCESS;
}

CUresult cuLaunchKernelEx(const CUlaunchConfig *config, CUfunction function, void **arguments, void **extra) {
  int fits = config->gridDimX >= 1 && config->gridDimX <= 0x7fffffff && config->blockDimX <= 1024;
  if (!fits || config->sharedMemBytes > ((Function *)function)->shared_limit) return CUDA_ERROR_INVALID_VALUE;
  launches++;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int *value, CUdevice_attribute attribute, CUdevice device) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: *value = 8; break;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: *value = 0; break;
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE: *value = 32; break;
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT: *value = 108; break;
    default: *value = SHARED_BYTES;
  }
  return CUDA_SUCCESS;
}

/* Any address counts as the device's. */
CUresult cuPointerGetAttribute(void *value, CUpointer_attribute attribute, CUdeviceptr pointer) {
  *(CUdeviceptr *)value = pointer;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorString(CUresult error, const char **text) {
  *text = "refused by the stand-in driver";
  return CUDA_SUCCESS;
}

#define GIVES(call, result, value) CUresult call { *result = value; return CUDA_SUCCESS; }
GIVES(cuCtxGetCurrent(CUcontext *context), context, (CUcontext)1)
GIVES(cuDevicePrimaryCtxRetain(CUcontext *context, CUdevice device), context, (CUcontext)1)
GIVES(cuCtxGetDevice(CUdevice *device), device, 0)
GIVES(cuDeviceGet(CUdevice *device, int number), device, 0)
GIVES(cuDeviceGetCount(int *count), count, 1)
GIVES(cuDriverGetVersion(int *version), version, CUDA_VERSION)
GIVES(cuCtxGetLimit(size_t *value, CUlimit limit), value, 0)

#define ACCEPTS(call) CUresult call { return CUDA_SUCCESS; }
ACCEPTS(cuInit(unsigned flags))
ACCEPTS(cuCtxSetCurrent(CUcontext context))
ACCEPTS(cuCtxSetLimit(CUlimit limit, size_t value))
ACCEPTS(cuFuncSetCacheConfig(CUfunction function, CUfunc_cache config))
ACCEPTS(cuModuleUnload(CUmodule module))
