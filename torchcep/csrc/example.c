/* Prints the features of raw 16-bit audio from standard input, a frame to a line:
 *
 *     sox clip.flac -t raw -e signed -b 16 -c 1 -r 16000 - | build/example frontend.tcep
 */
#include <stdio.h>
#include <stdlib.h>

#include "torchcep.h"

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#endif

static int64_t checked(int64_t result) {
  if (result < 0) {
    fprintf(stderr, "%s\n", torchcep_message(result));
    exit(EXIT_FAILURE);
  }
  return result;
}

static void* resized(void* memory, size_t size) {
  memory = realloc(memory, size + 1);
  checked(memory ? 0 : TORCHCEP_OUT_OF_MEMORY);
  return memory;
}

static void* read_all(FILE* file, size_t* size) {
  char* bytes = NULL;
  *size = 0;
  for (size_t room = 1 << 16;; room *= 2) {
    bytes = resized(bytes, room);
    *size += fread(bytes + *size, 1, room - *size, file);
    if (*size < room) return bytes;
  }
}

static void print_frames(const float* features, int64_t frames, int64_t n_features) {
  for (int64_t place = 0; place < frames * n_features; ++place) {
    printf("%g%c", features[place], (place + 1) % n_features ? ' ' : '\n');
  }
}

static void print_whole(const torchcep_frontend* frontend) {
  size_t size;
  int16_t* samples = read_all(stdin, &size);
  const int64_t count = size / sizeof *samples, n_features = torchcep_n_features(frontend);
  const int64_t frames = checked(torchcep_count_frames(frontend, count));
  float* features = resized(NULL, frames * n_features * sizeof *features);
  print_frames(features, checked(torchcep_compute_int16(frontend, samples, count, features, frames)), n_features);
  free(features);
  free(samples);
}

static void print_as_it_arrives(const torchcep_frontend* frontend) {
  enum { CHUNK = 160 };
  int16_t samples[CHUNK];
  const int64_t n_features = torchcep_n_features(frontend), room = CHUNK / torchcep_hop_length(frontend) + 1;
  float* features = resized(NULL, room * n_features * sizeof *features);
  torchcep_stream* stream;
  checked(torchcep_stream_open(frontend, &stream));
  for (size_t count; (count = fread(samples, sizeof *samples, CHUNK, stdin)) > 0;) {
    print_frames(features, checked(torchcep_push_int16(stream, samples, count, features, room)), n_features);
  }
  const int64_t rest = torchcep_count_flush(stream);
  features = resized(features, rest * n_features * sizeof *features);
  print_frames(features, checked(torchcep_flush(stream, features, rest)), n_features);
  torchcep_stream_close(stream);
  free(features);
}

int main(int argc, char** argv) {
  if (argc != 2) {
    fprintf(stderr, "Usage: %s frontend.tcep < audio.raw\n", argv[0]);
    return EXIT_FAILURE;
  }
  FILE* file = fopen(argv[1], "rb");
  if (!file) {
    perror(argv[1]);
    return EXIT_FAILURE;
  }
#ifdef _WIN32
  _setmode(_fileno(stdin), _O_BINARY);
#endif
  size_t size;
  void* bytes = read_all(file, &size);
  fclose(file);
  torchcep_frontend* frontend;
  checked(torchcep_open(bytes, size, &frontend));
  free(bytes);
  if (torchcep_latency(frontend) == TORCHCEP_CANNOT_STREAM) {
    print_whole(frontend);
  } else {
    print_as_it_arrives(frontend);
  }
  torchcep_close(frontend);
  return EXIT_SUCCESS;
}
