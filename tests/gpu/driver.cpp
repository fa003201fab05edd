// A stand-in for libcuda.so.1, with two devices. It refuses what the real one documents as errors, and hands modules
// and launches to Python. CUDA's own header declares every function, so the compiler holds each to the real signature.

#include <cuda.h>
#include <dlfcn.h>

#include <cstring>
#include <string>
#include <vector>

struct CUctx_st {
  int device;
  bool is_retained;
};
struct CUmod_st {
  CUcontext context;
  int number;
};
struct CUfunc_st {
  CUmodule module;
  std::string name;
  int most_shared_bytes;
};

extern "C" {
int (*on_load)();
int (*on_launch)(int module, const char* name, int device, void* stream, const unsigned* sizes, void** arguments);
int architecture = 80, most_shared_bytes = 64 * 1024;
// The function of this name fails with this error.
char failing_function[64];
int failure;
}

namespace {

constexpr int kDevices = 2, kSharedWithoutAsking = 48 * 1024;
CUctx_st contexts[kDevices] = {{0, false}, {1, false}};
thread_local std::vector<CUcontext> stack;
bool is_initialized;

CUcontext current() { return stack.empty() ? nullptr : stack.back(); }

}  // namespace

#define REQUIRE(condition, error) \
  if (!(condition)) return CUDA_ERROR_##error
#define ENTER()                                                                                     \
  if (!std::strncmp(__func__, failing_function, sizeof failing_function)) return CUresult(failure); \
  REQUIRE(is_initialized, NOT_INITIALIZED)

extern "C" int contexts_on_stack() { return stack.size(); }

CUresult cuInit(unsigned flags) {
  REQUIRE(flags == 0, INVALID_VALUE);
  is_initialized = true;
  return CUDA_SUCCESS;
}

CUresult cuDriverGetVersion(int* version) { return *version = CUDA_VERSION, CUDA_SUCCESS; }

CUresult cuGetErrorString(CUresult, const char** text) { return *text = "the stand-in refused", CUDA_SUCCESS; }

CUresult cuGetProcAddress(const char* name, void** address, int, cuuint64_t, CUdriverProcAddressQueryResult* status) {
  void* const self = dlopen("libcuda.so.1", RTLD_NOW | RTLD_NOLOAD);
  if (!(*address = dlsym(self, (std::string(name) + "_v2").c_str()))) *address = dlsym(self, name);
  if (status) *status = *address ? CU_GET_PROC_ADDRESS_SUCCESS : CU_GET_PROC_ADDRESS_SYMBOL_NOT_FOUND;
  return CUDA_SUCCESS;
}

CUresult cuDeviceGet(CUdevice* device, int index) {
  ENTER();
  REQUIRE(index >= 0 && index < kDevices, INVALID_DEVICE);
  return *device = index, CUDA_SUCCESS;
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute name, CUdevice) {
  ENTER();
  switch (name) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR: *value = architecture / 10; break;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR: *value = architecture % 10; break;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_MULTIPROCESSOR: *value = most_shared_bytes; break;
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE: *value = 32; break;
    default: *value = 1;
  }
  return CUDA_SUCCESS;
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice device) {
  ENTER();
  contexts[device].is_retained = true;
  return *context = contexts + device, CUDA_SUCCESS;
}

CUresult cuCtxGetCurrent(CUcontext* context) { return *context = current(), CUDA_SUCCESS; }

CUresult cuCtxPushCurrent(CUcontext context) {
  ENTER();
  REQUIRE(context && context->is_retained, INVALID_CONTEXT);
  return stack.push_back(context), CUDA_SUCCESS;
}

CUresult cuCtxPopCurrent(CUcontext* context) {
  REQUIRE(current(), INVALID_CONTEXT);
  if (context) *context = current();
  return stack.pop_back(), CUDA_SUCCESS;
}

CUresult cuCtxSetCurrent(CUcontext context) {
  if (current()) stack.pop_back();
  return context ? cuCtxPushCurrent(context) : CUDA_SUCCESS;
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
  ENTER();
  REQUIRE(current(), INVALID_CONTEXT);
  REQUIRE(!std::memcmp(image, "\177ELF", 4) || std::strstr(static_cast<const char*>(image), ".target"), INVALID_IMAGE);
  return *module = new CUmod_st{current(), on_load()}, CUDA_SUCCESS;
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
  ENTER();
  REQUIRE(module->context == current(), INVALID_HANDLE);
  return *function = new CUfunc_st{module, name, kSharedWithoutAsking}, CUDA_SUCCESS;
}

CUresult cuFuncGetAttribute(int* value, CUfunction_attribute name, CUfunction) {
  return *value = name == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK ? 1024 : 0, CUDA_SUCCESS;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute name, int value) {
  ENTER();
  REQUIRE(name == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES && value <= most_shared_bytes, INVALID_VALUE);
  return function->most_shared_bytes = value, CUDA_SUCCESS;
}

CUresult cuLaunchKernel(CUfunction function, unsigned grid_x, unsigned grid_y, unsigned grid_z, unsigned block_x,
                        unsigned block_y, unsigned block_z, unsigned shared_bytes, CUstream stream, void** arguments,
                        void** extra) {
  ENTER();
  REQUIRE(current(), INVALID_CONTEXT);
  REQUIRE(function->module->context == current(), INVALID_HANDLE);
  REQUIRE(grid_x > 0 && grid_x < 1u << 31 && grid_y > 0 && grid_y < 1u << 16 && grid_z == 1, INVALID_VALUE);
  REQUIRE(block_x > 0 && block_x <= 1024 && block_y == 1 && block_z == 1 && !extra, INVALID_VALUE);
  REQUIRE(shared_bytes <= unsigned(function->most_shared_bytes), INVALID_VALUE);
  const unsigned sizes[] = {grid_x, grid_y, block_x, shared_bytes};
  return CUresult(
      on_launch(function->module->number, function->name.c_str(), current()->device, stream, sizes, arguments));
}

// NVRTC asks for the driver's cache this way.
CUresult cuGetExportTable(const void**, const CUuuid*) { return CUDA_ERROR_NOT_SUPPORTED; }

// Only Triton calls the rest.

CUresult cuLaunchKernelEx(const CUlaunchConfig* c, CUfunction function, void** arguments, void** extra) {
  return cuLaunchKernel(function, c->gridDimX, c->gridDimY, c->gridDimZ, c->blockDimX, c->blockDimY, c->blockDimZ,
                        c->sharedMemBytes, c->hStream, arguments, extra);
}

CUresult cuPointerGetAttribute(void* value, CUpointer_attribute, CUdeviceptr pointer) {
  return *static_cast<CUdeviceptr*>(value) = pointer, CUDA_SUCCESS;
}

CUresult cuPointerGetAttributes(unsigned, CUpointer_attribute*, void**, CUdeviceptr) {
  return CUDA_ERROR_NOT_SUPPORTED;
}
CUresult cuCtxGetDevice(CUdevice* device) { return *device = current()->device, CUDA_SUCCESS; }
CUresult cuCtxGetLimit(size_t*, CUlimit) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuCtxSetLimit(CUlimit, size_t) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuStreamIsCapturing(CUstream, CUstreamCaptureStatus*) { return CUDA_ERROR_NOT_SUPPORTED; }
CUresult cuFuncSetCacheConfig(CUfunction, CUfunc_cache) { return CUDA_SUCCESS; }
CUresult cuModuleUnload(CUmodule) { return CUDA_SUCCESS; }
