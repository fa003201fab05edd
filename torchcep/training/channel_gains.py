"""The fixed test channels, which settings name and the bench builds."""

# Gains in dB at frequencies in Hz, joined by straight lines. The first two limit the band; the rest can be inverted.
CHANNELS: dict[str, dict[float, float]] = {
    "telephone": {0: -60, 150: -60, 300: 0, 3400: 0, 3700: -60},
    "radio": {0: -50, 350: -50, 500: 0, 4800: 0, 5300: -50},
    "muffled": {0: 0, 500: 0, 2000: -12, 8000: -25},
    "resonant": {0: -10, 700: -10, 1200: 10, 1700: -10, 2400: -10, 3000: 6, 3600: -10},
    "thin": {0: -25, 1000: -10, 3000: 0},
    "hollow": {0: 0, 500: 0, 1200: -18, 2500: -18, 4000: 0},
    "tilted": {0: 4, 8000: -8},
}
