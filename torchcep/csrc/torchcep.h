/* A torchcep front-end in C: the features of whole clips, or of a stream.
 *
 * Samples are one channel at torchcep_sample_rate(): floats, as a rule within [-1, 1]; or int16, which is divided by
 * 32768, except by a Kaldi front-end that was given no scale.
 * Features are frame after frame, torchcep_n_features() floats each.
 *
 * A negative result is one of the errors below, and then nothing has changed. Any number of threads may use one
 * front-end at once, and one thread at a time may use a stream. The library starts no threads.
 */
#ifndef TORCHCEP_H
#define TORCHCEP_H

#include <stddef.h>
#include <stdint.h>

#ifndef TORCHCEP_API
#define TORCHCEP_API
#endif

#ifdef __cplusplus
extern "C" {
#endif

typedef struct torchcep_frontend torchcep_frontend;
typedef struct torchcep_stream torchcep_stream;

enum {
  TORCHCEP_BAD_ARGUMENT = -1,
  TORCHCEP_NOT_A_FRONTEND = -2,
  TORCHCEP_DAMAGED = -3,
  TORCHCEP_TOO_NEW = -4,
  TORCHCEP_TOO_LARGE = -5,
  TORCHCEP_OUT_OF_MEMORY = -6,
  TORCHCEP_NO_ROOM = -7,
  TORCHCEP_CANNOT_STREAM = -8
};

/* A sentence about any result of these functions. It lasts as long as the program. */
TORCHCEP_API const char* torchcep_message(int64_t result);

/* Reads the `size` bytes of a frontend.tcep, which the caller may then free. Returns 0. */
TORCHCEP_API int torchcep_open(const void* bytes, size_t size, torchcep_frontend** frontend);

/* The same for audio at `rate` Hz, which it resamples. 0 stands for the rate that the file was written for. */
TORCHCEP_API int torchcep_open_at_rate(const void* bytes, size_t size, int64_t rate, torchcep_frontend** frontend);

/* Its streams stay usable until they are closed too. Null is allowed. */
TORCHCEP_API void torchcep_close(torchcep_frontend* frontend);

TORCHCEP_API int64_t torchcep_n_features(const torchcep_frontend* frontend);

/* Of the audio that it takes, in Hz. All counts of samples are at this rate. */
TORCHCEP_API int64_t torchcep_sample_rate(const torchcep_frontend* frontend);

/* The samples from one frame of features to the next, rounded down if it resamples; and the exact time. */
TORCHCEP_API int64_t torchcep_hop_length(const torchcep_frontend* frontend);
TORCHCEP_API double torchcep_hop_seconds(const torchcep_frontend* frontend);

/* A stream gives frame t once it has t hops and this many more samples. Or TORCHCEP_CANNOT_STREAM. */
TORCHCEP_API int64_t torchcep_latency(const torchcep_frontend* frontend);

/* The frames of a clip of `count` samples. */
TORCHCEP_API int64_t torchcep_count_frames(const torchcep_frontend* frontend, int64_t count);

/* Writes the features of a whole clip, for which there is room for `most_frames`. Returns the number of frames. */
TORCHCEP_API int64_t torchcep_compute(const torchcep_frontend* frontend, const float* samples, int64_t count,
                                      float* features, int64_t most_frames);
TORCHCEP_API int64_t torchcep_compute_int16(const torchcep_frontend* frontend, const int16_t* samples, int64_t count,
                                            float* features, int64_t most_frames);

/* Takes all the memory that the stream will need: no later call allocates. Returns 0. */
TORCHCEP_API int torchcep_stream_open(const torchcep_frontend* frontend, torchcep_stream** stream);

/* Null is allowed. */
TORCHCEP_API void torchcep_stream_close(torchcep_stream* stream);

/* The frames that pushing `count` samples would now give. It is at most count / hop_length + 1. */
TORCHCEP_API int64_t torchcep_count_push(const torchcep_stream* stream, int64_t count);

/* Takes the next samples, any number of them, and writes the frames that are now final. Returns how many. */
TORCHCEP_API int64_t torchcep_push(torchcep_stream* stream, const float* samples, int64_t count, float* features,
                                   int64_t most_frames);
TORCHCEP_API int64_t torchcep_push_int16(torchcep_stream* stream, const int16_t* samples, int64_t count,
                                         float* features, int64_t most_frames);

/* The frames that flushing would now give. */
TORCHCEP_API int64_t torchcep_count_flush(const torchcep_stream* stream);

/* Writes the remaining frames, and returns how many. The stream is then ready for another utterance. */
TORCHCEP_API int64_t torchcep_flush(torchcep_stream* stream, float* features, int64_t most_frames);

/* Drops the utterance, and is ready for another. Returns 0. */
TORCHCEP_API int torchcep_reset(torchcep_stream* stream);

#ifdef __cplusplus
}
#endif

#endif
