/* Prints each word that it hears in raw 16-bit audio from standard input: its time, the word, and its probability.
 * The features come from the torchcep library. The small network after them is written out here, a frame at a time.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "torchcep.h"

/* A convolution over time, and a ReLU. Each but the first adds its input to its result. */
typedef struct {
  int n_inputs, width, stride, dilation;
  const float *weights, *bias;
} Layer;

#include "model.h"

enum { BLANK = N_LABELS - 1, CHUNK = 160, MOST_FILE_SIZE = 1 << 20 };

typedef struct {
  /* For each layer: the inputs that its next result reads, the oldest first; and how many it has had. */
  float* recent[N_LAYERS];
  int64_t counts[N_LAYERS];
  int64_t steps;
  int last_label;
  double step_seconds;
} Network;

static int64_t checked(int64_t result) {
  if (result < 0) {
    fprintf(stderr, "%s\n", torchcep_message(result));
    exit(EXIT_FAILURE);
  }
  return result;
}

static void* zeros(size_t count) {
  void* memory = calloc(count + 1, sizeof(float));
  checked(memory ? 0 : TORCHCEP_OUT_OF_MEMORY);
  return memory;
}

static float dot(const float* first, const float* second, int count) {
  float sum = 0;
  for (int i = 0; i < count; ++i) sum += first[i] * second[i];
  return sum;
}

/* The inputs on either side of the one that a result stands for. */
static int reach_of(const Layer* layer) { return layer->width / 2 * layer->dilation; }

/* CTC gives a word where the best label changes to one that is not the blank. */
static void decide(Network* network, const float* hidden) {
  float scores[N_LABELS], total = 0;
  int best = 0;
  for (int label = 0; label < N_LABELS; ++label) {
    scores[label] = OUTPUT_BIAS[label] + dot(OUTPUT_WEIGHTS + label * N_CHANNELS, hidden, N_CHANNELS);
    if (scores[label] > scores[best]) best = label;
  }
  for (int label = 0; label < N_LABELS; ++label) total += expf(scores[label] - scores[best]);
  if (best != BLANK && best != network->last_label) {
    printf("%.2f\t%s\t%.3f\n", network->steps * network->step_seconds, LABELS[best], 1 / total);
    fflush(stdout);
  }
  network->last_label = best, ++network->steps;
}

/* Gives a layer its next input, and passes on any result. Null stands for the zeros after the end. */
static void feed(Network* network, int depth, const float* input) {
  const Layer* layer = &LAYERS[depth];
  const int n = layer->n_inputs, reach = reach_of(layer);
  float *recent = network->recent[depth], result[N_CHANNELS];
  memmove(recent, recent + n, 2 * reach * n * sizeof *recent);
  for (int i = 0; i < n; ++i) {
    recent[2 * reach * n + i] = !input ? 0 : depth ? input[i] : input[i] * INPUT_SCALE[i] + INPUT_SHIFT[i];
  }
  const int64_t center = network->counts[depth]++ - reach;
  if (center < 0 || center % layer->stride) return;
  for (int channel = 0; channel < N_CHANNELS; ++channel) {
    float sum = layer->bias[channel];
    for (int tap = 0; tap < layer->width; ++tap) {
      sum += dot(layer->weights + (channel * layer->width + tap) * n, recent + tap * layer->dilation * n, n);
    }
    result[channel] = fmaxf(sum, 0) + (depth ? recent[reach * n + channel] : 0);
  }
  depth + 1 < N_LAYERS ? feed(network, depth + 1, result) : decide(network, result);
}

static void feed_frames(Network* network, const float* features, int64_t frames) {
  for (int64_t frame = 0; frame < frames; ++frame) feed(network, 0, features + frame * LAYERS[0].n_inputs);
}

static torchcep_frontend* open_frontend(const char* path) {
  static char bytes[MOST_FILE_SIZE];
  FILE* file = fopen(path, "rb");
  if (!file) {
    perror(path);
    exit(EXIT_FAILURE);
  }
  torchcep_frontend* frontend;
  checked(torchcep_open(bytes, fread(bytes, 1, sizeof bytes, file), &frontend));
  fclose(file);
  return frontend;
}

int main(int argc, char** argv) {
  if (argc != 2) {
    fprintf(stderr, "Usage: %s frontend.tcep < audio.raw\n", argv[0]);
    return EXIT_FAILURE;
  }
  torchcep_frontend* frontend = open_frontend(argv[1]);
  const int64_t n_features = torchcep_n_features(frontend), hop = torchcep_hop_length(frontend);
  if (n_features != LAYERS[0].n_inputs) {
    fprintf(stderr, "%s is not the front-end of the run that model.h came from.\n", argv[1]);
    return EXIT_FAILURE;
  }
  torchcep_stream* stream;
  checked(torchcep_stream_open(frontend, &stream));
  Network network = {.last_label = BLANK, .step_seconds = LAYERS[0].stride * torchcep_hop_seconds(frontend)};
  for (int depth = 0; depth < N_LAYERS; ++depth) {
    network.recent[depth] = zeros((2 * reach_of(&LAYERS[depth]) + 1) * LAYERS[depth].n_inputs);
  }

  int16_t samples[CHUNK];
  const int64_t room = CHUNK / hop + 1;
  float* features = zeros(room * n_features);
  for (size_t count; (count = fread(samples, sizeof *samples, CHUNK, stdin)) > 0;) {
    feed_frames(&network, features, checked(torchcep_push_int16(stream, samples, count, features, room)));
  }

  const int64_t rest = torchcep_count_flush(stream);
  free(features);
  features = zeros(rest * n_features);
  feed_frames(&network, features, checked(torchcep_flush(stream, features, rest)));
  for (int depth = 0; depth < N_LAYERS; ++depth) {
    for (int count = reach_of(&LAYERS[depth]); count > 0; --count) feed(&network, depth, NULL);
    free(network.recent[depth]);
  }
  free(features);
  torchcep_stream_close(stream);
  torchcep_close(frontend);
  return EXIT_SUCCESS;
}
