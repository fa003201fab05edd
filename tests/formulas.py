"""The methods written out in NumPy, one clip and one frame at a time. Nothing here uses torchcep."""

import numpy as np
from scipy import fft, special, stats
from scipy.signal import freqz, lfilter


def spectrum(signal, win=400, hop=160, n_fft=512, power=2, preemphasis=0.97):
    signal, columns = np.asarray(signal, dtype=float), []
    for start in range(0, len(signal) - win + 1, hop):
        frame = signal[start : start + win]
        frame = frame - preemphasis * np.append(frame[0], frame[:-1])
        columns.append(np.abs(np.fft.rfft(frame * np.hamming(win), n_fft)) ** power)
    return np.array(columns).T


def mel_filters(count, n_fft=512, edges=None):
    def mel(hertz):
        return 1127 * np.log(1 + np.asarray(hertz) / 700)

    points = np.linspace(mel(20), mel(8000), count + 2) if edges is None else mel(edges)
    return np.array(
        [np.interp(mel(np.fft.rfftfreq(n_fft, 1 / 16000)), points[j : j + 3], [0, 1, 0]) for j in range(count)]
    )


def bands(signal, count, **options):
    return mel_filters(count) @ spectrum(signal, **options)


def dct(values, terms, axis=0):
    return fft.dct(values, norm="ortho", axis=axis).take(range(terms), axis)


def shifted(values, by):
    return values[:, np.clip(np.arange(values.shape[1]) + by, 0, values.shape[1] - 1)]


def difference(values, lag):
    return shifted(values, lag) - shifted(values, -lag)


def deltas(values):
    return (difference(values, 1) + 2 * difference(values, 2)) / 10


def gaussianised(values):
    return special.ndtri((stats.rankdata(np.float64(values), axis=1) - 0.5) / values.shape[1])


def dscc(energies):
    terms = dct(gaussianised(difference(energies, 3)), 13)
    return np.vstack([terms, difference(terms, 1)])


def stacks(values, size=9):
    """(channels, stack, frames)"""
    return np.stack([shifted(values, by - size // 2) for by in range(size)], 1)


def cepstral_time(log_stacks, first=1):
    matrix = dct(dct(log_stacks, 15), 4, axis=1)
    return np.vstack([matrix[first:, column] for column in range(first, 4)])


def frequency_filter(logs, name, eta=0.5):
    padded, out = np.pad(logs, ((1, 1), (0, 0))), np.zeros_like(logs)
    for k in range(len(logs)):
        if name == "h1":
            out[k] = padded[k + 1] - 0.5 * padded[k]
        elif name == "h2":
            out[k] = padded[k + 2] - padded[k]
        elif k:
            out[k] = ((1 - eta) * out[k - 1] + eta * (logs[k] - logs[k - 1])) / (1 + eta)
    return out


def asymmetric(values):
    state, out = 0.9 * values[:, 0], []
    for frame in values.T:
        memory = np.where(frame > state, 0.999, 0.5)
        state = memory * state + (1 - memory) * frame
        out.append(state)
    return np.array(out).T


def gammatone_filters(digital):
    """Slaney's digital filters are the product of four sections, each a sampled and damped sinusoid."""
    corner, hertz = 9.26449 * 24.7, np.fft.rfftfreq(1024, 1 / 16000)
    centers = (200 + corner) * ((8000 + corner) / (200 + corner)) ** (np.arange(40) / 40) - corner
    assert round(centers[-1]) == 7414
    filters = []
    for center in centers:
        width = 1.019 * (24.7 + center / 9.26449)
        magnitude = np.abs(1 + 1j * (hertz - center) / width) ** -4
        if digital:
            pole, magnitude = np.exp(2 * np.pi * (1j * center - width) / 16000), 1.0 * (hertz < 8000)
            for slope in np.tan(np.pi / 8 * np.array([1, 3, 5, 7])):
                section = [1, -pole.real - slope * pole.imag], np.poly([pole, pole.conjugate()])
                magnitude *= np.abs(freqz(*section, hertz, fs=16000)[1])
        magnitude[magnitude < 0.005 * magnitude.max()] = 0
        filters.append(magnitude**2 / np.sum(magnitude**2))
    return np.array(filters)


def suppressed(power, first):
    """From frame `first` on."""
    medium = np.array([power[:, max(t - 2, 0) : t + 3].mean(1) for t in range(first, power.shape[1])]).T
    envelope = asymmetric(medium)
    excess = np.maximum(medium - envelope, 0)
    floor, peak, weights = asymmetric(excess), excess[:, 0], []
    for t in range(medium.shape[1]):
        peak = 0.85 * peak
        masked = np.where(excess[:, t] > peak, excess[:, t], 0.2 * peak)
        peak = np.maximum(peak, excess[:, t])
        speech = np.where(medium[:, t] >= 2 * envelope[:, t], np.maximum(masked, floor[:, t]), floor[:, t])
        weights.append([(speech / medium[:, t])[max(band - 4, 0) : band + 5].mean() for band in range(40)])
    return power * np.array(weights[:1] * first + weights).T


def pncc(signal, mean_power):
    if mean_power == "first_frame":
        weighed = suppressed(gammatone_filters(False) @ spectrum(signal, win=409, n_fft=1024), 0)
    else:
        emphasized = lfilter([1, -0.97], 1, np.asarray(signal, float))
        weighed = suppressed(gammatone_filters(True) @ spectrum(emphasized, win=409, n_fft=1024, preemphasis=0), 2)
    totals = weighed.sum(0)
    start = totals[0] if mean_power == "first_frame" else 0.58208
    mean = totals.mean() if mean_power == "utterance" else lfilter([0.001], [1, -0.999], totals, zi=[0.999 * start])[0]
    return dct(np.maximum(weighed / mean, 1e-10) ** (1 / 15), 13)
